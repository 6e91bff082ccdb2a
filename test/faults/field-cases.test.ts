// Faults that users of other queues have met, through whole managers.
import assert from "node:assert/strict";
import { it } from "node:test";
import { until } from "../support/basics.ts";
import { startGate } from "../support/gate.ts";
import { finished, onEachStore, startManager } from "../support/manager.ts";
import { many, onEachKind, startRig } from "./support/rig.ts";

const decisionsOf = (manager, queue = "work") => manager.recorded.ofType("ScalingDecisionMade", queue);

/** Resolves to the decisions of the next cycles. One that may be under way is left out, since it has looked already. */
async function nextDecisions(manager, count, queue = "work") {
  const before = decisionsOf(manager, queue).length + 1;
  await until(() => decisionsOf(manager, queue).length >= before + count);
  return decisionsOf(manager, queue)
    .slice(before)
    .map(({ decision }) => decision);
}

onEachStore("a manager", (newStore) => {
  const start = async (t, config) => startManager(t, { store: await newStore(t), ...config });

  it("scales up before any job has finished, and keeps busy workers once the queue looks empty", async (t) => {
    const [manager, gate] = await Promise.all([start(t, {}), startGate(t)]);
    await manager.enqueueMany("work", many(4, { name: "held", data: { gate: gate.url } }));
    await gate.reached(4);
    for (const { targetWorkers } of await nextDecisions(manager, 15)) assert.equal(targetWorkers, 4);
  });

  it("gives a rate-limited backlog no more workers than the limit can feed", async (t) => {
    const queue = { workers: { max: 20 }, jobs: { rateLimit: { max: 2, perSeconds: 3600 } } };
    const [manager, gate] = await Promise.all([start(t, { queue }), startGate(t)]);
    await manager.enqueueMany("work", many(200, { name: "held", data: { gate: gate.url } }));
    await gate.reached(2);
    await nextDecisions(manager, 15);
    assert.equal(Math.max(...decisionsOf(manager).map(({ decision }) => decision.targetWorkers)), 2);
  });

  it("fails readiness while workers idle beside waiting jobs, and resumes unaided", async (t) => {
    const manager = await start(t, { queue: { workers: { min: 1, max: 1 } } });
    const readiness = async () => (await (await fetch(`${manager.url}/readyz`)).json()).detail ?? "ok";
    await finished(manager, await manager.enqueue("work", "echo"));
    // A store that answers every call and hands out nothing, as a connection may after a failover.
    const { jobs } = await manager.store.opened();
    const { claim } = jobs;
    jobs.claim = async () => ({ jobs: [] });
    const id = await manager.enqueue("work", "echo");
    await until(async () => /workers of work are idle beside waiting jobs/.test(await readiness()));
    jobs.claim = claim;
    assert.equal((await finished(manager, id)).state, "completed");
    await until(async () => (await readiness()) === "ok");
  });

  it("holds its workers while it cannot see its queues, and lets them go once it can", async (t) => {
    const [manager, gate] = await Promise.all([start(t, { queue: { workers: { max: 2 } } }), startGate(t)]);
    const ids = await manager.enqueueMany("work", many(2, { name: "held", data: { gate: gate.url } }));
    await gate.reached(2);
    const { jobs } = await manager.store.opened();
    const { observe } = jobs;
    let looks = 0;
    jobs.observe = () => Promise.reject(new Error(`no figures on look ${++looks}`));
    await until(() => looks > 0);
    const scaled = manager.recorded.ofType("WorkersScaled");
    gate.open();
    for (const id of ids) await finished(manager, id);
    const looksWhenIdle = looks;
    await until(() => looks > looksWhenIdle + 1);
    assert.deepEqual(manager.recorded.ofType("WorkersScaled"), scaled);
    jobs.observe = observe;
    await manager.event("WorkersScaled", ({ newCount }) => newCount === 0);
  });

  it("lets no two busy queues starve a third", async (t) => {
    const busy = { sla: { targetSeconds: 0.1 }, workers: { min: 0, max: 10 } };
    const queues = { a: busy, b: busy, kept: { workers: { min: 1 } } };
    const [manager, gate] = await Promise.all([start(t, { queues, limits: { maxWorkers: 4 } }), startGate(t)]);
    for (const queue of ["a", "b"])
      await manager.enqueueMany(queue, many(2000, { name: "sleep", data: { seconds: 0.2 } }));
    await until(async () => (await manager.queues()).reduce((sum, { workers }) => sum + workers.busy, 0) === 3);
    for (const queue of ["kept", "work"]) await manager.enqueue(queue, "note", { gate: gate.url });
    await gate.reached(2);
    assert.ok(decisionsOf(manager, "kept").every(({ decision }) => decision.targetWorkers >= 1));
  });
});

onEachKind("with a dependency down", (kind) => {
  it("a high failure rate stops scale-up and says so, and scaling resumes once jobs succeed", async (t) => {
    const queue = { sla: { targetSeconds: 2 }, workers: { min: 1, max: 3 }, jobs: { tries: 10_000 } };
    const { ledger, manager } = await startRig(t, kind, { queue });
    const { client } = manager;
    const job = { name: "needService", data: { flag: "mended", ms: 50 } };
    const view = () => client.queue("work");
    await client.override("work", { maxWorkers: 1 });
    await client.enqueueMany("work", many(2000, job));
    await until(() => ledger.runs().length > 8);
    await client.resetToNormal("work");
    const braked = await until(async () => {
      const { decision } = await view();
      return /failure rate is 100%: not scaling up/.test(decision?.reason) && decision;
    });
    assert.deepEqual([braked.targetWorkers, braked.limitingFactor], [1, "policy"]);
    ledger.raise("mended");
    await until(async () => (await view()).workers.target === 3);
  });
});
