import assert from "node:assert/strict";
import { test } from "node:test";
import { createTestManager } from "../../src/testing/index.ts";
import { finished, HANDLERS } from "../support/manager.ts";

/** A queue whose jobs have one try each. `run` ends one, and gives the diagnosis of the next cycle. */
async function quietQueue(t) {
  const work = { sla: { windowSeconds: 20 }, jobs: { tries: 1 } };
  const manager = await createTestManager({ handlers: HANDLERS, queues: { work } });
  t.after(() => manager.stop());
  async function run(outcome) {
    await finished(manager, await manager.enqueue("work", outcome === "fails" ? "flaky" : "echo", { failures: 1 }));
    await manager.step();
    return (await manager.queue("work")).diagnosis;
  }
  async function rest() {
    // One long step would let the leader's lease run out.
    for (let second = 0; second < 40; second++) await manager.step(1);
    assert.equal((await manager.queue("work")).metrics.failureRate, 0);
  }
  return { run, rest };
}

test("a new queue is failing from its third failed attempt, and the first two are mentioned", async (t) => {
  const { run } = await quietQueue(t);
  const [first, second, third] = [await run("fails"), await run("fails"), await run("fails")];
  assert.deepEqual([first.health, second.health, third.health], ["ok", "ok", "failing"]);
  assert.equal(first.findings[0].cause, "100% of recent attempts failed, and it keeps 1 failed job");
  assert.match(third.findings[0].cause, /^100% of recent attempts fail, which/);
});

test("a queue whose rare jobs all fail is failing, however far apart they are, until one succeeds", async (t) => {
  const { run, rest } = await quietQueue(t);
  const seen = [];
  for (const outcome of ["fails", "fails", "fails", "fails", "succeeds", "fails"]) {
    seen.push((await run(outcome)).health);
    await rest();
  }
  assert.deepEqual(seen, ["ok", "ok", "failing", "failing", "ok", "ok"]);
});

test("failures need not come in a row", async (t) => {
  const { run } = await quietQueue(t);
  const seen = [];
  for (const outcome of ["fails", "succeeds", "fails", "succeeds", "fails"]) seen.push((await run(outcome)).health);
  assert.deepEqual(seen, ["ok", "ok", "ok", "ok", "failing"]);
});
