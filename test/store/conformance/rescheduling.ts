import assert from "node:assert/strict";
import { toNewBatch } from "../../../src/model/enqueue/new-batch.ts";
import { completed, deferred, idsOf, job, LONG_MS, released, retry, SHORT_MS } from "./kit.ts";

const replacing = (fields = {}) => job({ id: "a", ifExists: "replace", dataJson: '"new"', ...fields });
const sleeping = (delayMs) => ({
  ...deferred(delayMs),
  commit: { checkpointJson: '{"slept":1}', followUps: [job({ id: "mail", source: "other" })] },
});

export function rescheduling(it) {
  it("runs a job at its time, and one whose time has passed at once, with no wait to its name", async (kit) => {
    const fromMs = kit.now();
    await kit.add({ id: "later", runAtMs: fromMs + LONG_MS }, { id: "past", runAtMs: fromMs - LONG_MS });
    await kit.expectJob("later", { state: "delayed", readyAt: new Date(fromMs + LONG_MS).toISOString() });
    const jobs = await kit.claim(9);
    assert.deepEqual(idsOf(jobs), ["past"]);
    kit.within(jobs[0].readyAtMs, fromMs, kit.now());
  });

  it("promotes a delayed job to the back of the line, and no other job", async (kit) => {
    const delaySeconds = LONG_MS / 1000;
    await kit.add("first", { id: "a", delaySeconds }, { id: "keyed", key: "k", priority: 1, delaySeconds });
    await kit.add(...["s1", "s2"].map((id) => ({ id, sequence: "s", priority: 2, delaySeconds })));
    const before = await kit.observe();
    await kit.pass(SHORT_MS);
    const fromMs = kit.now();
    const answers = [];
    for (const id of ["a", "keyed", "s1", "a", "first", "s2", "unknown"]) answers.push(await kit.jobs.promote("q", id));
    assert.deepEqual(answers, [true, true, true, false, false, false, false]);
    assert.equal((await kit.observe()).arrivals - before.arrivals, 3);
    const jobs = await kit.claim(9);
    assert.deepEqual(idsOf(jobs), ["first", "a", "keyed", "s1"]);
    kit.within(jobs[1].readyAtMs, fromMs, kit.now());
  });

  it("replaces a job that has not started, with all of its options", async (kit) => {
    await kit.add({ id: "a", dataJson: JSON.stringify("x".repeat(5000)), delaySeconds: 600, key: "k", tries: 9 });
    const answer = await kit.jobs.add([replacing({ dataJson: "1" }), replacing({ name: "other", priority: 4 })]);
    assert.deepEqual(answer, { ids: ["a", "a"], added: [true, true] });
    await kit.expectCounts({ waiting: 1 });
    await kit.expectJob("a", { name: "other", data: "new", key: null, priority: 4 });
    await kit.settle((await kit.claim())[0], released);
    assert.deepEqual((await kit.jobs.add([replacing(), replacing({ id: "b" })])).added, [true, true]);
    assert.equal((await kit.claim())[0].tries, undefined);
  });

  it("replaces no job that has started, has finished or belongs to a batch", async (kit) => {
    const isReplaced = async (id = "a") => (await kit.jobs.add([replacing({ id })])).added[0];
    let lease = await kit.start();
    for (const outcome of [deferred(0), released, retry(0), completed()]) {
      assert.equal(await isReplaced(), false);
      await kit.settle(lease, outcome);
      assert.equal(await isReplaced(), false);
      [lease] = await kit.claim();
    }
    const batch = toNewBatch("q", [job({ id: "member" })], job());
    await kit.jobs.add(batch.jobs);
    assert.deepEqual([await isReplaced("member"), await isReplaced(batch.id)], [false, false]);
  });

  it("stores a sleep's checkpoint and follow-ups with the deferral, once", async (kit) => {
    const lease = await kit.start();
    assert.deepEqual([await kit.settle(lease, sleeping(LONG_MS)), await kit.settle(lease, sleeping(0))], [true, false]);
    await kit.expectJob("a", { state: "delayed", attempts: 0 });
    assert.equal((await kit.jobs.get("other", "mail")).state, "waiting");
    await kit.jobs.promote("q", "a");
    const [woken] = await kit.claim();
    assert.deepEqual([woken.attempt, woken.checkpointJson], [1, '{"slept":1}']);
  });

  it("stores nothing of a sleep if the job was cancelled", async (kit) => {
    const lease = await kit.start();
    await kit.jobs.cancel("q", "a");
    await kit.settle(lease, sleeping(0));
    await kit.expectJob("a", { state: "failed", error: "cancelled" });
    assert.equal(await kit.jobs.get("other", "mail"), undefined);
    await kit.jobs.retry("q", ["a"]);
    assert.equal((await kit.claim())[0].checkpointJson, undefined);
  });
}
