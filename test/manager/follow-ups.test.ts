import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { AssertNoEffects, RateLimitPolicy } from "../../src/airlock/index.ts";
import { folder, ROOT, until } from "../support/basics.ts";
import { startGate } from "../support/gate.ts";
import { finished, onEachStore, startManager } from "../support/manager.ts";

async function followUps(manager, queue = "work") {
  const { jobs } = await manager.listJobs(queue, { name: "echo" });
  return jobs.map((job) => job.data);
}

async function drained(manager) {
  await until(async () =>
    (await manager.queues()).every(({ jobs }) => jobs.waiting + jobs.active + jobs.delayed === 0),
  );
}

onEachStore("follow-up jobs", (newStore) => {
  const start = async (t, config = {}) => startManager(t, { store: await newStore(t), ...config });

  it("a job that fails twice and then succeeds yields exactly one", async (t) => {
    const manager = await start(t);
    const id = await manager.enqueue("work", "flaky", { failures: 2 });
    await finished(manager, id);
    await drained(manager);
    assert.deepEqual(await followUps(manager), [{ from: id, attempt: 3 }]);
  });

  it("an attempt that times out sends none, even if it then returns", async (t) => {
    const [manager, gate] = await Promise.all([start(t, { queue: { jobs: { abortGraceSeconds: 30 } } }), startGate(t)]);
    const slow = await manager.enqueue(
      "work",
      "stubborn",
      { gate: gate.url, followUp: true },
      { tries: 1, timeoutSeconds: 0.05 },
    );
    await gate.reached();
    await finished(manager, await manager.enqueue("work", "sleep", { seconds: 0.1 }));
    gate.open();
    assert.equal((await finished(manager, slow)).error, "timed out after 0.05 s");
    assert.deepEqual(await followUps(manager), []);
  });

  it("come from the airlock deep in a handler, by function or by name", async (t) => {
    const manager = await start(t, { queues: { other: "background" } });
    await finished(manager, await manager.enqueue("work", "viaAirlock", { queue: "other" }));
    await drained(manager);
    assert.deepEqual([await followUps(manager), await followUps(manager, "other")], [["by function"], ["by name"]]);
  });

  it("come from a handler's own copy of the package", async (t) => {
    const source = `import { enqueue, scope } from "./airlock/index.ts";
      export const echo = (data) => data;
      export const nested = () => scope(() => enqueue(echo, "from a copy"));`;
    const dir = folder({ "jobs.ts": source });
    cpSync(join(ROOT, "src/airlock"), join(dir, "airlock"), { recursive: true });
    const manager = await start(t, { handlers: join(dir, "jobs.ts") });
    assert.equal((await finished(manager, await manager.enqueue("work", "nested"))).error, null);
    await drained(manager);
    assert.deepEqual(await followUps(manager), ["from a copy"]);
  });

  it("are refused in the handler when they could never run", async (t) => {
    const manager = await start(t, { queue: { jobs: { tries: 1 } } });
    const errorOf = async (name, data) => (await finished(manager, await manager.enqueue("work", name, data))).error;
    assert.match(await errorOf("viaClosure"), /notAJob is not a job, and a function cannot cross threads/);
    assert.match(
      await errorOf("followWith", { name: "ecko" }),
      /"ecko" is not an exported handler; did you mean "echo"/,
    );
    assert.match(
      await errorOf("followWith", { name: "echo", options: { queue: "wrok" } }),
      /no queue "wrok"; did you mean "work"/,
    );
    assert.match(
      await errorOf("followWith", { name: "echo", options: { priority: 0 } }),
      /priority must be a whole number/,
    );
  });

  it("pass the queue's airlock policy", async (t) => {
    const manager = await start(t, {
      queue: { airlock: new RateLimitPolicy({ maxPerFlush: 1 }) },
      queues: { strict: { airlock: new AssertNoEffects(), jobs: { tries: 1 } } },
    });
    await finished(manager, await manager.enqueue("work", "viaAirlock", { queue: "work" }));
    const refused = await finished(manager, await manager.enqueue("strict", "viaAirlock", { queue: "work" }), "strict");
    await drained(manager);
    assert.deepEqual(await followUps(manager), ["by function"]);
    assert.match(refused.error, /the queue's airlock policy/);
  });
});
