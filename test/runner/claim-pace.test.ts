import assert from "node:assert/strict";
import { test } from "node:test";
import { ClaimPace } from "../../src/runner/claim-pace.ts";
import { seededRandom } from "../../src/simulator/random.ts";

/** A pace that has seen 100 ms, in which every 10 ms a claim brought 100 jobs that ran side by side for `jobMs`. */
function afterBursts(jobMs, hasServer = true) {
  const pace = new ClaimPace({ hasServer });
  for (let sentAtMs = 0; sentAtMs < 100; sentAtMs += 10) {
    for (let job = 0; job < 100; job++) pace.countEnded(sentAtMs, sentAtMs + jobMs);
  }
  return pace;
}

test("workers that always have a job get 10 ms of jobs ahead", () => {
  assert.equal(afterBursts(10).jobsAhead(100), 100);
});

test("in a backlog, the time that workers spend waiting for the store does not make claims smaller", () => {
  assert.equal(afterBursts(2).jobsAhead(100), 500);
});

test("a store that works on the manager's own thread is claimed from at the stream's rate", () => {
  assert.equal(afterBursts(2, false).jobsAhead(100), 100);
});

test("when the store has run short, workers were idle for want of jobs, and claims follow the stream", () => {
  const pace = afterBursts(2);
  pace.noteShortage();
  assert.equal(pace.jobsAhead(100), 100);
});

test("large jobs are claimed only a megabyte ahead for idle workers, but as far as ever for the stream", () => {
  const aheadWith = (bytesPerJob) => {
    const pace = afterBursts(2);
    pace.countClaim(1, bytesPerJob);
    return pace.jobsAhead(100);
  };
  assert.deepEqual([1024, 4096, 65_536].map(aheadWith), [500, 256, 100]);
});

test("a few quick jobs are no measure of the workers", () => {
  const pace = new ClaimPace({ hasServer: true });
  for (const sentAtMs of [0, 100, 200]) pace.countEnded(sentAtMs, sentAtMs + 0.1);
  assert.equal(pace.jobsAhead(300), 0);
});

test("2,000 jobs at most are claimed ahead, or 4,000 from a server's backlog, and outcomes wait for 1,200 others", () => {
  const atFullSpeed = (hasServer) => {
    const pace = new ClaimPace({ hasServer });
    for (let job = 0; job < 60_000; job++) pace.countEnded(0, 100);
    return [pace.jobsAhead(100), pace.gatherMs];
  };
  assert.deepEqual(atFullSpeed(false), [2000, 2]);
  assert.deepEqual(atFullSpeed(true), [4000, 2]);
});

test("whatever the slots, the jobs' time and the store's, what is claimed ahead starts within 60 ms", () => {
  let mostAhead = 0;
  for (let seed = 1; seed <= 300; seed++) {
    const random = seededRandom(seed);
    const [slots, jobMs, claimMs] = [Math.ceil(200 ** random()), 0.1 * 5000 ** random(), 0.1 * 2000 ** random()];
    const pace = new ClaimPace({ hasServer: true });
    let nowMs = 0;
    for (let claim = 0; claim < 12; claim++) {
      const ahead = pace.jobsAhead(nowMs);
      assert.ok((ahead / slots) * jobMs <= 60.001, `seed ${seed}: ${ahead} jobs of ${jobMs} ms for ${slots} slots`);
      mostAhead = Math.max(mostAhead, ahead);
      nowMs += claimMs;
      pace.countClaim(claimMs, 2);
      for (let left = slots + ahead; left > 0; left -= slots, nowMs += jobMs) {
        for (let job = 0; job < Math.min(left, slots); job++) pace.countEnded(nowMs, nowMs + jobMs);
      }
    }
  }
  assert.equal(mostAhead, 4000);
});
