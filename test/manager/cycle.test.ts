// A cycle counts its workers, and then waits for the store. Jobs start meanwhile, and each must be counted once.
import assert from "node:assert/strict";
import { it } from "node:test";
import { createTestManager } from "../../src/testing/index.ts";
import { startGate } from "../support/gate.ts";
import { atEnd, HANDLERS, onEachStore } from "../support/manager.ts";

/** Gives a function that holds new claims back. It resolves, once those under way have ended, to one that lets them go. */
function makeClaimsHoldable(jobs) {
  const { claim } = jobs;
  const begun = [];
  let hold = null;
  jobs.claim = (...args) => {
    if (hold) return hold.promise.then(() => claim.apply(jobs, args));
    begun.push(claim.apply(jobs, args));
    return begun.at(-1);
  };
  return async () => {
    hold = Promise.withResolvers();
    await Promise.allSettled(begun);
    return hold.resolve;
  };
}

onEachStore("a cycle that waits for the store's snapshot", (newStore) => {
  /** Four idle workers that nothing keeps any longer, and a manager that decides only when it is stepped. */
  async function withIdleWorkers(t) {
    const queues = { work: { workers: { min: 0, max: 8 } } };
    const manager = await createTestManager({ store: await newStore(t), handlers: HANDLERS, queues });
    atEnd(t, () => manager.stop());
    const gate = await startGate(t);
    const { jobs } = await manager.store.opened();
    const holdClaims = makeClaimsHoldable(jobs);
    await manager.overrideMinWorkers("work", 4);
    await manager.step();
    await manager.resetToNormal("work");
    const enqueue = (count) =>
      manager.enqueueMany("work", Array(count).fill({ name: "held", data: { gate: gate.url } }));

    /** Runs one cycle, in which `around` stands between the leader and the store's snapshot. */
    async function decide(around) {
      const { observe } = jobs;
      jobs.observe = (queues) => {
        jobs.observe = observe;
        return around(() => jobs.observe(queues));
      };
      await manager.step();
      const { decision, metrics } = await manager.queue("work");
      const running = metrics.runningAges.reduce((sum, { count }) => sum + count, 0);
      return { target: decision.targetWorkers, busy: metrics.busyWorkerCount, running, waiting: metrics.depth.waiting };
    }
    return { manager, gate, holdClaims, enqueue, decide };
  }

  it("counts the jobs that started before the snapshot, and keeps their workers", async (t) => {
    const { manager, gate, enqueue, decide } = await withIdleWorkers(t);
    const seen = await decide(async (snapshot) => {
      await enqueue(4);
      await gate.reached(4);
      return snapshot();
    });
    assert.deepEqual(seen, { target: 4, busy: 4, running: 4, waiting: 0 });
    await manager.step();
    assert.equal((await manager.queue("work")).figures.totals.started, 4);
  });

  it("counts a job that started after the snapshot as waiting, and not as running too", async (t) => {
    const { gate, holdClaims, enqueue, decide } = await withIdleWorkers(t);
    const seen = await decide(async (snapshot) => {
      await enqueue(1);
      await gate.reached(1);
      const letClaimsGo = await holdClaims();
      await enqueue(3);
      const taken = await snapshot();
      letClaimsGo();
      await gate.reached(4);
      return taken;
    });
    assert.deepEqual(seen, { target: 4, busy: 1, running: 1, waiting: 3 });
  });
});
