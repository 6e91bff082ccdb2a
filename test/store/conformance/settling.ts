import assert from "node:assert/strict";
import {
  completed,
  deferred,
  failed,
  idsOf,
  job,
  LONG_MS,
  passed,
  queueWith,
  released,
  retry,
  SHORT_MS,
  stalled,
} from "./kit.ts";

export function settling(it) {
  it("keeps a completed job's result, and when it really ran", async (kit) => {
    const lease = await kit.start();
    await kit.pass(20);
    const startedAtMs = Math.floor(kit.now());
    await kit.pass(20);
    const finishedAtMs = Math.floor(kit.now());
    await kit.pass(20);
    const settlement = { lease, outcome: completed('{"ok":[]}'), startedAtMs, finishedAtMs };
    assert.deepEqual(await kit.jobs.settle(queueWith(), [settlement]), [true]);
    const [startedAt, finishedAt] = [startedAtMs, finishedAtMs].map((ms) => new Date(ms).toISOString());
    await kit.expectJob("a", {
      state: "completed",
      result: { ok: [] },
      attempts: 1,
      error: null,
      startedAt,
      finishedAt,
    });
    await kit.expectCounts({ completed: 1 });
  });

  it("gives each job its own result when many end together, in any order", async ({ jobs, expectJob, now }) => {
    const ids = Array.from({ length: 40 }, (_, index) => `job-${index}`);
    await jobs.add(ids.map((id) => job({ id })));
    const { jobs: leases } = await jobs.claim(queueWith(), ids.length);
    const [neighbours, rest] = [leases.slice(0, 20), leases.slice(20)];
    const everyOther = (remainder) => rest.filter((_, index) => index % 2 === remainder);
    const finishedAtMs = Math.floor(now());
    for (const together of [neighbours, everyOther(0), everyOther(1).reverse()]) {
      const settlements = together.map((lease) => ({ lease, outcome: completed(`"of ${lease.id}"`), finishedAtMs }));
      await jobs.settle(queueWith(), settlements);
    }
    for (const id of ids) await expectJob(id, { state: "completed", result: `of ${id}` });
  });

  it("keeps a failed job's error and stack", async ({ finish, expectJob, expectCounts, get }) => {
    const error = { message: "no\0\n'such' \"file\" é", stack: "Error: no\n  at work" };
    await finish("a", { kind: "failed", error });
    await expectJob("a", { state: "failed", error: error.message, stack: error.stack, attempts: 1, result: null });
    await expectCounts({ failed: 1 });
    assert.notEqual((await get("a")).finishedAt, null);
  });

  it("gives the try back when a job fails by stalling, or without running", async ({ finish, expectJob }) => {
    await finish("a", failed("died", "stalled"));
    await finish("b", failed("no handler", "unrun"));
    await expectJob("a", { state: "failed", attempts: 0, stalls: 1 });
    await expectJob("b", { state: "failed", attempts: 0, stalls: 0 });
  });

  it("delays a retry, and keeps its error", async ({ finish, claim, expectJob, expectCounts }) => {
    await finish("a", retry(LONG_MS));
    await expectJob("a", { state: "delayed", attempts: 1, error: "broke", finishedAt: null });
    await expectCounts({ delayed: 1 });
    assert.deepEqual(await claim(), []);
  });

  it("counts a retry's wait from the end of its delay, and clears its error on success", async (kit) => {
    const first = await kit.start();
    const before = kit.now();
    await kit.settle(first, retry(SHORT_MS));
    const after = kit.now();
    await kit.pass(2 * SHORT_MS);
    const [second] = await kit.claim();
    assert.equal(second.attempt, 2);
    kit.within(second.readyAtMs, before + SHORT_MS, after + SHORT_MS);
    await kit.settle(second, completed());
    await kit.expectJob("a", { state: "completed", attempts: 2, error: null, stack: null });
  });

  it("uses no try for a deferred job", async ({ finish, claim, pass }) => {
    await finish("a", deferred(SHORT_MS));
    await pass(SHORT_MS);
    const [again] = await claim();
    assert.deepEqual([again.attempt, again.stalls], [1, 0]);
  });

  for (const [outcome, stalls] of [
    [released, 0],
    [stalled, 1],
  ]) {
    it(`keeps the place, ready time and try of a ${outcome.kind} job`, async ({ add, claim, settle, pass }) => {
      for (const priority of [undefined, 4]) {
        const ids = await add({ priority }, { priority });
        const [first] = await claim();
        await pass(20);
        await settle(first, outcome);
        const again = await claim(2);
        assert.deepEqual(idsOf(again), ids);
        assert.deepEqual([again[0].attempt, again[0].stalls, again[0].readyAtMs], [1, stalls, first.readyAtMs]);
      }
    });
  }

  it("delays a passed job, and then gives it back its place, ready time and try", async (kit) => {
    for (const priority of [undefined, 4]) {
      const ids = await kit.add({ priority }, { priority });
      const [first] = await kit.claim();
      await kit.pass(SHORT_MS);
      await kit.settle(first, passed(SHORT_MS));
      await kit.pass(SHORT_MS);
      const { startable, oldestWaitsSeconds } = await kit.observe();
      assert.equal(startable, 2);
      kit.within(oldestWaitsSeconds[1] * 1000, 2 * SHORT_MS, LONG_MS);
      const again = await kit.claim(2);
      assert.deepEqual(idsOf(again), ids);
      assert.deepEqual([again[0].attempt, again[0].stalls, again[0].readyAtMs], [1, 0, first.readyAtMs]);
    }
  });

  it("takes a passed job for neither demand while it is delayed, nor an arrival when it is due", async (kit) => {
    await kit.add("a", "b");
    const [a, b] = await kit.claim(2);
    const seen = async () => {
      const { startable, oldestWaitsSeconds, arrivals } = await kit.observe();
      return [startable, oldestWaitsSeconds.length, arrivals];
    };
    const [, , arrivals] = await seen();
    await kit.settle(a, passed(LONG_MS));
    await kit.expectJob("a", { state: "delayed", attempts: 0, stalls: 0, error: null, startedAt: null });
    assert.deepEqual([await seen(), await kit.claim()], [[0, 0, arrivals], []]);
    await kit.settle(b, passed(20));
    await kit.pass(20);
    assert.deepEqual(await seen(), [1, 1, arrivals]);
    await kit.jobs.maintain([queueWith()]);
    assert.deepEqual(await seen(), [1, 1, arrivals]);
    await kit.jobs.remove("q", ["a"]);
    assert.deepEqual(await seen(), [1, 1, arrivals]);
  });

  it("gives a released or passed job no error, and keeps the one of an earlier try", async (kit) => {
    await kit.finish("a", released);
    await kit.expectJob("a", { error: null });
    for (const outcome of [retry(0, "first try"), released, passed(0)]) {
      await kit.settle((await kit.claim())[0], outcome);
      await kit.expectJob("a", { state: "waiting", attempts: 1, error: "first try" });
    }
  });

  it("keeps the order of jobs that are released together", async ({ add, claim, jobs }) => {
    await add("a", "b", "c", "d");
    const settlements = (await claim(3)).map((lease) => ({ lease, outcome: released }));
    await jobs.settle(queueWith(), settlements);
    assert.deepEqual(idsOf(await claim(4)), ["a", "b", "c", "d"]);
  });

  it("adds follow-ups with the completion, to any source, and a known id only once", async (kit) => {
    const followUps = [job({ id: "next" }), job({ id: "a" }), job({ source: "other", id: "far", delaySeconds: 600 })];
    await kit.finish("a", completed("1", followUps));
    await kit.expectCounts({ completed: 1, waiting: 1 });
    assert.equal((await kit.jobs.get("other", "far")).state, "delayed");
  });

  it("answers for each settlement of a batch, and accepts a lease once", async ({ add, claim, jobs, expectCounts }) => {
    await add("a", "b", "c");
    const [a, b, c] = await claim(3);
    const settlements = [
      { lease: a, outcome: completed("1", [job()]) },
      { lease: { ...b, token: "not-a-token" }, outcome: completed("1", [job()]) },
      { lease: c, outcome: failed() },
      { lease: { source: "q", id: "missing", token: "none" }, outcome: released },
    ];
    assert.deepEqual(await jobs.settle(queueWith(), settlements), [true, false, true, false]);
    await jobs.settle(queueWith(), settlements);
    await expectCounts({ completed: 1, failed: 1, active: 1, waiting: 1 });
  });
}
