import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import * as fc from "fast-check";
import { acceptsData } from "../../src/control/jobs/data.ts";
import { UnknownJobs } from "../../src/runner/unknown-jobs.ts";
import { createTestManager, VirtualClock } from "../../src/testing/index.ts";
import { silentLogger } from "../../src/util/log.ts";
import { folder, until } from "../support/basics.ts";

describe("a job whose handler a deploy has taken away", () => {
  async function rollBack(t) {
    const handlers = join(folder({ "jobs.ts": "export const kept = () => 1, gone = () => 2;" }), "jobs.ts");
    const manager = await createTestManager({ handlers, queues: { work: { workers: { min: 1, max: 1 } } } });
    t.after(() => manager.stop());
    const id = await manager.enqueue("work", "gone", null, { delaySeconds: 100, tries: 1 });
    const job = () => manager.getJob("work", id);
    const deploy = async (source, isDone) => {
      writeFileSync(handlers, source);
      await manager.restart();
      await until(async () => {
        await manager.step(0.2);
        return isDone();
      });
    };
    await deploy("export const kept = () => 3;", async () => {
      const { jobs } = await manager.listJobs("work", { state: "completed" });
      await manager.enqueue("work", "kept");
      return jobs[0]?.result === 3;
    });
    for (let step = 0; step < 12; step++) await manager.step(20);
    assert.deepEqual(await job().then(({ attempts, stalls, error }) => [attempts, stalls, error]), [0, 0, null]);
    return { manager, job, deploy };
  }

  it("waits with no try used, holds up no other job, and runs when the handler is back", async (t) => {
    const { manager, job, deploy } = await rollBack(t);
    const other = await manager.enqueue("work", "kept");
    await until(async () => (await manager.getJob("work", other)).state === "completed");
    await deploy("export const gone = () => 4;", async () => (await job()).state === "completed");
    assert.deepEqual(await job().then(({ attempts, result }) => [attempts, result]), [1, 4]);
  });

  it("fails after five minutes with no host that has it, and says so", async (t) => {
    const { manager, job } = await rollBack(t);
    for (let step = 0; step < 12; step++) await manager.step(20);
    const { state, attempts, error } = await job();
    assert.deepEqual([state, attempts], ["failed", 0]);
    assert.match(error, /^"gone" is not an exported handler, and no host has had it for 5 minutes/);
    assert.equal(manager.recorded.ofType("JobFailed").length, 1);
  });
});

describe("jobs that are left to other hosts", () => {
  const job = { name: "sendSms", source: "work", dataJson: "1" };

  it("come back no faster than 500 a second, however many there are, and never fail", async () => {
    const property = fc.property(fc.integer({ min: 1, max: 5000 }), (jobs) => {
      const unknown = new UnknownJobs({ canRunElsewhere: () => true }, new VirtualClock(), silentLogger);
      const delaysMs = Array.from({ length: jobs }, () => unknown.withoutHandler(job).delayMs);
      assert.ok(Math.min(...delaysMs) >= 250 && Math.max(...delaysMs) <= 10_500);
      assert.ok(delaysMs.filter((delayMs) => delayMs <= 1000).length <= 500);
      assert.deepEqual(unknown.names(), ["sendSms"]);
    });
    await fc.assert(property, { seed: 13, numRuns: 20 });
  });

  it("do not include one whose data another library has stored as something other than JSON", () => {
    assert.equal(acceptsData({ name: "sendSms", schema: { type: "object" } }, "{oops"), false);
  });

  it("include one whose data only a host that has just joined accepts", async () => {
    let hasJoined = false;
    const others = {
      canRunElsewhere: () => hasJoined,
      refreshHosts: async () => (hasJoined = true),
      isLastToRefuse: async () => false,
    };
    const error = { message: "does not fit" };
    assert.equal(
      (await new UnknownJobs(others, new VirtualClock(), silentLogger).withRefusedData(job, error)).kind,
      "passed",
    );
    const alone = { canRunElsewhere: () => false, refreshHosts: async () => {} };
    const outcome = await new UnknownJobs(alone, new VirtualClock(), silentLogger).withRefusedData(job, error);
    assert.deepEqual(outcome, { kind: "failed", error });
  });
});
