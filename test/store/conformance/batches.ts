import assert from "node:assert/strict";
import { toNewBatch } from "../../../src/model/enqueue/new-batch.ts";
import { completed, failed, idsOf, job, LONG_MS, queueWith, retry, stalled } from "./kit.ts";

const toJob = (one) => job(typeof one === "string" ? { id: one } : one);
const batchOf = (members, onEnd = {}) => toNewBatch("q", members.map(toJob), onEnd && job({ name: "end", ...onEnd }));

async function addBatch(kit, members, onEnd = undefined) {
  const { id, jobs } = batchOf(members, onEnd);
  await kit.jobs.add(jobs);
  return id;
}

async function countsOf(kit, id) {
  const { total, completed, failed, endedAt } = await kit.jobs.batch("q", id);
  return [total, completed, failed, endedAt === null ? "open" : "ended"];
}

export function batches(it) {
  it("runs the onEnd job once every member has ended, in any way, and gives it the counts", async (kit) => {
    const fromMs = kit.now();
    const id = await addBatch(kit, ["a", "b", "c", "d", "e"]);
    const { createdAt, ...view } = await kit.jobs.batch("q", id);
    kit.within(Date.parse(createdAt), fromMs, kit.now());
    const onEnd = { queue: "q", id };
    assert.deepEqual(view, { id, queue: "q", total: 5, completed: 0, failed: 0, endedAt: null, onEnd });
    await kit.expectCounts({ waiting: 5, delayed: 1 });
    await kit.expectJob("a", { batch: onEnd, blockedBy: null });
    await kit.expectJob(id, { state: "delayed", batch: onEnd, blockedBy: "batch" });
    assert.equal(await kit.jobs.promote("q", id), false);

    const [a, b, c] = await kit.claim(3);
    assert.equal(a.batch, undefined);
    await kit.settle(a, completed());
    await kit.settle(b, failed());
    await kit.settle(c, retry(0));
    await kit.jobs.cancel("q", "d");
    await kit.jobs.remove("q", ["e", "a", "b"]);
    await kit.settle((await kit.claim(9))[0], stalled);
    assert.deepEqual(await countsOf(kit, id), [5, 1, 3, "open"]);
    const [last, ...none] = await kit.claim(9);
    const endedFromMs = kit.now();
    assert.deepEqual(
      [none, await kit.settle(last, completed()), await kit.settle(last, completed())],
      [[], true, false],
    );
    assert.deepEqual(await countsOf(kit, id), [5, 2, 3, "ended"]);

    for (const outcome of [retry(0), completed()]) {
      const jobs = await kit.claim(9);
      assert.deepEqual([idsOf(jobs), jobs[0].batch], [[id], { id, total: 5, completed: 2, failed: 3 }]);
      kit.within(jobs[0].readyAtMs, endedFromMs, kit.now());
      await kit.settle(jobs[0], outcome);
    }
    assert.deepEqual(await kit.claim(9), []);
  });

  it("ends an empty batch at once, and counts no member whose id was known", async (kit) => {
    await kit.add({ id: "known", delaySeconds: LONG_MS / 1000 });
    const ids = [await addBatch(kit, []), await addBatch(kit, ["known"])];
    for (const id of ids) assert.deepEqual(await countsOf(kit, id), [0, 0, 0, "ended"]);
    const counts = (await kit.claim(9)).map(({ batch }) => batch.total);
    assert.deepEqual(counts, [0, 0]);
    assert.deepEqual(await countsOf(kit, await addBatch(kit, ["twin", "twin"])), [1, 0, 0, "open"]);
  });

  it("counts a batch that has no onEnd job", async (kit) => {
    const id = await addBatch(kit, ["a"], null);
    await kit.settle((await kit.claim())[0], completed());
    assert.deepEqual([await countsOf(kit, id), (await kit.jobs.batch("q", id)).onEnd], [[1, 1, 0, "ended"], null]);
    await kit.expectCounts({ completed: 1 });
  });

  it("waits for a member that is retried by hand while it is open, and for none afterwards", async (kit) => {
    const id = await addBatch(kit, ["a", "b"]);
    const [a, b] = await kit.claim(2);
    await kit.settle(a, failed());
    await kit.jobs.retry("q", ["a"]);
    await kit.settle(b, failed());
    assert.deepEqual(await countsOf(kit, id), [2, 0, 1, "open"]);
    await kit.settle((await kit.claim())[0], completed());
    await kit.settle((await kit.claim())[0], completed());
    await kit.jobs.retry("q", ["b"]);
    await kit.settle((await kit.claim())[0], completed());
    assert.deepEqual([await countsOf(kit, id), await kit.claim(9)], [[2, 1, 1, "ended"], []]);
  });

  it("never runs an onEnd job that was removed or cancelled, unless it is retried", async (kit) => {
    const ids = [await addBatch(kit, ["a"]), await addBatch(kit, ["b"]), await addBatch(kit, ["c"])];
    const [removed, cancelled, retried] = ids;
    await kit.jobs.remove("q", [removed]);
    for (const id of [cancelled, retried]) await kit.jobs.cancel("q", id);
    await kit.jobs.retry("q", [retried]);
    await kit.expectJob(retried, { state: "delayed", blockedBy: "batch" });
    for (const lease of await kit.claim(9)) await kit.settle(lease, completed());
    for (const id of ids) assert.deepEqual(await countsOf(kit, id), [1, 1, 0, "ended"]);
    assert.deepEqual(idsOf(await kit.claim(9)), [retried]);
    await kit.jobs.retry("q", [cancelled]);
    assert.deepEqual((await kit.claim(9))[0].batch, { id: cancelled, total: 1, completed: 1, failed: 0 });
  });

  it("spans sources, keys and sequences, and outlasts the pruning of its members", async (kit) => {
    const queue = queueWith({ keepCompleted: { count: 0 } }, { sources: ["q", "other"] });
    const members = [{ source: "other" }, { key: "k" }, { sequence: "s" }, { sequence: "s" }];
    const id = await addBatch(kit, members, { source: "mail", key: "k", priority: 3 });
    assert.equal(await kit.jobs.batch("mail", id), undefined);
    assert.equal((await kit.listAll({ batch: id })).length, 3);
    for (let jobs = await kit.claim(1, queue); jobs.length > 0; jobs = await kit.claim(1, queue)) {
      await kit.settle(jobs[0], completed(), queue);
      await kit.jobs.maintain([queue]);
    }
    const [end] = await kit.claim(9, queueWith({}, { sources: ["mail"] }));
    assert.deepEqual([end.batch, end.priority], [{ id, total: 4, completed: 4, failed: 0 }, 3]);
  });

  it("ends once when many members are settled together, by two connections", async (kit) => {
    const id = await addBatch(kit, Array(200).fill({}));
    const other = await kit.connect();
    const halves = [await kit.claim(100), await other.claim(100)];
    const all = (leases) => leases.map((lease) => ({ lease, outcome: completed() }));
    await Promise.all([kit, other].map(({ jobs }, index) => jobs.settle(queueWith(), all(halves[index]))));
    assert.deepEqual([await countsOf(kit, id), idsOf(await kit.claim(9))], [[200, 200, 0, "ended"], [id]]);
  });

  it("adds a batch with a completion, and not with one that is refused", async (kit) => {
    const lease = await kit.start();
    const [kept, lost] = [batchOf(["m"]), batchOf(["n"])];
    await kit.settle(lease, completed("1", [job({ id: "beside" }), ...kept.jobs]));
    await kit.settle(lease, completed("1", lost.jobs));
    assert.deepEqual(
      [await countsOf(kit, kept.id), await kit.jobs.batch("q", lost.id)],
      [[1, 0, 0, "open"], undefined],
    );
  });

  it("lists the oldest open batches", async (kit) => {
    const ids = [];
    for (const member of ["a", "b", "c", "d"]) {
      ids.push(await addBatch(kit, [member]));
      await kit.pass(2);
    }
    await kit.jobs.cancel("q", "b");
    const reader = await kit.connect({ readOnly: true });
    const open = await reader.jobs.openBatches("q", 2);
    assert.deepEqual(open, [await reader.jobs.batch("q", ids[0]), await reader.jobs.batch("q", ids[2])]);
    assert.deepEqual([await kit.jobs.openBatches("other", 9), await kit.jobs.batch("q", "a:\0")], [[], undefined]);
  });
}
