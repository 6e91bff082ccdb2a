// Jobs with keys are stored in the order of their turns, and are then written in ranges of rows.
import assert from "node:assert/strict";
import { test } from "node:test";
import { seededRandom } from "../../src/simulator/random.ts";
import { MAX_CACHED_KEYS } from "../../src/store/sqlite/keys/key-table.ts";
import { MAX_CLAIMED_ROWS } from "../../src/store/sqlite/keys/lane.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { completed, idsOf, job, queueWith } from "./conformance/kit.ts";
import { newPath, query, tiedRows, withStores } from "./sqlite-support.ts";

const all = (leases) => leases.map((lease) => ({ lease, outcome: completed() }));
const storedIds = (path, source = "q") =>
  query(
    path,
    `SELECT jobs.id ->> '$' FROM jobs JOIN sources ON source = sources.id AND sources.name = '${source}' ORDER BY seq`,
  ).flat();

function shuffled(count, keys, random) {
  return Array.from({ length: count }, () => job({ key: `k${Math.floor(random() * keys)}` }));
}

test(
  "stores the jobs of each add in the order in which they start, behind the backlog that their keys have",
  withStores(async (open) => {
    const [path, clock, random] = [newPath(), new VirtualClock(), seededRandom(1)];
    const kits = [await open(path, { clock }), await open(path, { clock })];
    await kits[0].jobs.add(shuffled(300, 40, random));
    await kits[0].claim(55);
    const adds = [];
    for (const { jobs } of [kits[0], kits[1], kits[0]])
      adds.push(new Set((await jobs.add(shuffled(200, 50, random))).ids));
    const [stored, started] = [storedIds(path), idsOf(await kits[0].claim(1000))];
    for (const ids of adds) {
      const isOfAdd = (id) => ids.has(id);
      assert.equal(stored.filter(isOfAdd).length, 200);
      assert.deepEqual(stored.filter(isOfAdd), started.filter(isOfAdd));
    }
  }),
);

test(
  "keeps the order of each key, each sequence and the jobs without a key, and gives an id to the first job that asks",
  withStores(async (open) => {
    const path = newPath();
    const { jobs, claim, expectJob } = await open(path, { clock: new VirtualClock() });
    const { ids, added } = await jobs.add(
      [
        { id: "a1", key: "a" },
        { id: "plain1" },
        { id: "a2", key: "a" },
        { id: "other1", key: "a", source: "other" },
        { id: "a3", key: "a", sequence: "s" },
        { id: "a2", key: "b" },
        { id: "c1", key: "c", sequence: "s" },
        { id: "other2", key: "b", source: "other" },
        { id: "d1", key: "d" },
        { id: "plain2" },
      ].map(job),
    );
    assert.deepEqual(ids, ["a1", "plain1", "a2", "other1", "a3", "a2", "c1", "other2", "d1", "plain2"]);
    assert.deepEqual([added.indexOf(false), added.lastIndexOf(false)], [5, 5]);
    assert.deepEqual(storedIds(path), ["plain1", "plain2", "a1", "c1", "d1", "a2", "a3"]);
    assert.deepEqual(storedIds(path, "other"), ["other1", "other2"]);
    await expectJob("a2", { key: "a" });
    await expectJob("c1", { blockedBy: "sequence" });
    assert.deepEqual(idsOf(await claim(9)), ["plain1", "a1", "d1", "plain2", "a2", "a3"]);
  }),
);

for (const [lying, addedTogether] of [
  ["in ranges", 400],
  ["apart", 1],
]) {
  test(
    `settles, lets in and prunes just the jobs that it should, where their rows lie ${lying}`,
    withStores(async (open) => {
      const [path, clock, random] = [newPath(), new VirtualClock(), seededRandom(2)];
      const { jobs, claim, listAll } = await open(path, { clock });
      const queue = queueWith({ perKey: { maxActive: 2 }, keepCompleted: { count: 10, seconds: 3600 } });
      await jobs.maintain([queue]);
      const waiting = new Set();
      while (waiting.size < 1200)
        for (const id of (await jobs.add(shuffled(addedTogether, 100, random))).ids) waiting.add(id);
      const listed = async (state) => idsOf(await listAll({ state }, 1000)).sort();
      const ended = [];
      let active = [];
      for (let round = 0; waiting.size + active.length > 0; round++) {
        assert.ok(round < 200, "the queue drains");
        for (const lease of await claim(150, queue)) {
          assert.ok(waiting.delete(lease.id));
          active.push(lease);
        }
        // Now a few of a claim end, and now nearly all.
        const share = round % 2 === 0 ? 0.05 : 0.9;
        const ending = active.filter(() => random() < share);
        active = active.filter((lease) => !ending.includes(lease));
        await clock.advance(0.01);
        assert.ok((await jobs.settle(queue, all(ending))).every(Boolean));
        ended.push(...idsOf(ending).map((id) => ({ id, round })));
        assert.deepEqual(await listed("active"), idsOf(active).sort());
        assert.deepEqual(await listed("waiting"), [...waiting].sort());
        const kept = await listed("completed");
        const roundsOfKept = ended.filter(({ id }) => kept.includes(id)).map((each) => each.round);
        assert.deepEqual(
          roundsOfKept,
          ended.slice(ended.length - kept.length).map((each) => each.round),
        );
        assert.ok(kept.length >= Math.min(10, ended.length) && kept.length < 210);
        const readyApart = "SELECT seq FROM let_in JOIN jobs USING (seq) WHERE let_in.ready <> jobs.ready";
        assert.deepEqual(query(path, readyApart), []);
      }
      assert.deepEqual(tiedRows(path), {});
    }),
  );
}

test(
  "gives turns in order to more keys than it keeps in memory",
  withStores(async (open) => {
    const { jobs, claim } = await open(":memory:", { clock: new VirtualClock() });
    const keys = MAX_CACHED_KEYS + 500;
    const queue = queueWith({ perKey: { maxActive: 1 } });
    await jobs.maintain([queue]);
    const { ids } = await jobs.add(Array.from({ length: 2 * keys }, (_, index) => job({ key: `k${index % keys}` })));
    const started = [];
    for (let leases = await claim(1000, queue); leases.length > 0; leases = await claim(1000, queue)) {
      started.push(...idsOf(leases));
      await jobs.settle(queue, all(leases));
    }
    assert.deepEqual(started, ids);
  }),
);

test(
  "deletes the claimed rows of long lanes as it goes, and keeps its place in them on either connection",
  withStores(async (open) => {
    const [path, clock] = [newPath(), new VirtualClock()];
    const kits = [await open(path, { clock }), await open(path, { clock })];
    const { ids } = await kits[0].jobs.add(
      Array.from({ length: 9 * MAX_CLAIMED_ROWS }, (_, index) => job({ key: `k${index % 3}` })),
    );
    const started = [];
    for (let round = 0; started.length < ids.length; round++) {
      const leases = await kits[Number(round % 7 === 0)].claim([1, 2, 3, 50][round % 4]);
      assert.ok(leases.length > 0);
      started.push(...idsOf(leases));
      assert.ok((tiedRows(path).lanes ?? 0) < ids.length - started.length + 3 * MAX_CLAIMED_ROWS);
    }
    assert.deepEqual(started, ids);
  }),
);
