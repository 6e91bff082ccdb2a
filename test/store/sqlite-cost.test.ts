// What calls cost, as the statements that they run and the plans of those statements.
import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { ROWS_PER_STATEMENT } from "../../src/store/sqlite/database/row-updates.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { completed, job, queueWith, released } from "./conformance/kit.ts";
import { newPath, query, withStores } from "./sqlite-support.ts";

/** Calls `body` with a function that gives the text of each statement that has run since it was last called. */
function recording(body) {
  return withStores(async (open) => {
    const { prepare } = DatabaseSync.prototype;
    const texts = [];
    DatabaseSync.prototype.prepare = function (text) {
      const statement = prepare.call(this, text);
      const noted =
        (method) =>
        (...values) => {
          texts.push(text);
          return statement[method](...values);
        };
      return {
        all: noted("all"),
        get: noted("get"),
        run: noted("run"),
        setReturnArrays: (on) => statement.setReturnArrays(on),
      };
    };
    try {
      await body(open, () => texts.splice(0));
    } finally {
      DatabaseSync.prototype.prepare = prepare;
    }
  });
}

const all = (leases, outcome) => leases.map((lease) => ({ lease, outcome }));

test(
  "runs no statement on the tables of tied jobs to add, claim and settle plain ones",
  recording(async (open, ran) => {
    const { add, claim, jobs, finish } = await open(newPath(), { clock: new VirtualClock() });
    await finish({ key: "once" });
    ran();
    await add(...Array(100).fill({}));
    const adding = ran();
    const leases = await claim(100);
    const claiming = ran();
    await jobs.settle(queueWith(), all(leases, completed()));
    const settling = ran();
    assert.deepEqual([adding.length, claiming.length, settling.length], [106, 7, 7]);
    const tied = /\b(tied_sources|keys|key_claims|lanes|let_in|sequences|batches)\b/;
    assert.deepEqual(
      [...adding, ...claiming, ...settling].filter((text) => tied.test(text)),
      [],
    );
  }),
);

test(
  "runs no statement for each key to claim the only jobs of keys without a limit, and none on keys to settle them",
  recording(async (open, ran) => {
    const { add, claim, jobs } = await open(newPath(), { clock: new VirtualClock() });
    await add(...Array.from({ length: 110 }, (_, index) => ({ key: `k${index}` })));
    await claim(5);
    ran();
    await claim(5);
    const claimingFew = ran();
    const leases = await claim(99);
    assert.deepEqual(ran(), claimingFew);
    await jobs.settle(queueWith(), all(leases, completed()));
    assert.deepEqual(
      ran().filter((text) => /\b(keys|lanes)\b/.test(text)),
      [],
    );
  }),
);

test(
  "writes the rows of many keys with few statements, which find each by its id, and another connection reads them all",
  recording(async (open, ran) => {
    const [path, clock] = [newPath(), new VirtualClock()];
    const [{ add, claim, jobs }, other] = [await open(path, { clock }), await open(path, { clock })];
    const queue = queueWith({ perKey: { maxActive: 1 } });
    const keys = 3 * ROWS_PER_STATEMENT + 2;
    await jobs.maintain([queue]);
    const ids = await add(...Array.from({ length: 3 * keys }, (_, index) => ({ key: `k${index % keys}` })));
    const leases = await claim(keys, queue);
    assert.deepEqual(await other.claim(keys, queue), []);
    ran();
    await jobs.settle(queue, all(leases, completed()));
    const updates = ran().filter((text) => text.startsWith("UPDATE OR FAIL keys"));
    assert.equal(updates.length, 3 + 2);
    for (const text of updates) {
      const steps = query(path, `EXPLAIN QUERY PLAN ${text}`).map((row) => row[3]);
      assert.deepEqual(
        steps.filter((step) => /\bkeys\b/.test(step)),
        ["SEARCH keys USING INTEGER PRIMARY KEY (rowid=?)"],
      );
    }
    const next = await other.claim(2 * keys, queue);
    assert.deepEqual(
      next.map(({ id }) => id),
      ids.slice(keys, 2 * keys),
    );
  }),
);

for (const areFull of [false, true]) {
  test(
    `claims, settles and observes with the same statements for 10 keys as for 3,000, ${areFull ? "nearly all" : "none"} at their cap`,
    recording(async (open, ran) => {
      const queue = queueWith({ perKey: { maxActive: 1, rateLimit: { max: 5, perSeconds: 60 } } });
      const statementsWith = async (keys) => {
        const [path, clock] = [newPath(), new VirtualClock()];
        const filler = await open(path, { clock });
        await filler.jobs.maintain([queue]);
        await filler.jobs.add(Array.from({ length: 2 * keys }, (_, index) => job({ key: `k${index % keys}` })));
        if (areFull) await filler.claim(keys - 5, queue);
        const { claim, jobs, observe } = await open(path, { clock });
        ran();
        await jobs.settle(queue, all(await claim(5, queue), completed()));
        await observe(queue);
        await jobs.busiestKeys("q", 5);
        return ran();
      };
      assert.deepEqual(await statementsWith(3000), await statementsWith(10));
    }),
  );
}

test(
  "finds the rows of tied jobs by an index, in its order",
  recording(async (open, ran) => {
    const [path, clock] = [newPath(), new VirtualClock()];
    const { add, claim, jobs, observe, listAll } = await open(path, { clock });
    const queue = queueWith({ perKey: { maxActive: 40, rateLimit: { max: 50, perSeconds: 1 } } });
    const batch = toNewBatch("q", [job({ sequence: "s" }), job({ sequence: "s" })], job());
    await jobs.add(batch.jobs);
    await add(
      "plain",
      ...Array(100).fill({ key: "a" }),
      { key: "b" },
      { key: "b", delaySeconds: 1 },
      { id: "gone", key: "b" },
    );
    await add(...Array(2).fill({ debounce: { key: "d", seconds: 1 } }));
    await jobs.remove("q", ["gone"]);
    await jobs.openBatches("q", 5);
    for (const outcome of [released, completed(), completed(), completed()]) {
      const leases = await claim(5, queue);
      await listAll({ key: "a" });
      await listAll();
      await jobs.busiestKeys("q", 5);
      await jobs.settle(queue, all(leases, outcome));
      await clock.advance(0.6);
      await observe(queue);
      await jobs.maintain([queue]);
    }
    const texts = [...new Set(ran())].filter((text) =>
      /\b(keys|key_claims|lanes|let_in|sequences|batches|leases)\b/.test(text),
    );
    assert.ok(texts.length > 40);
    for (const text of texts) {
      const steps = query(path, `EXPLAIN QUERY PLAN ${text}`).map((row) => row[3]);
      const isScan = (step) => /^SCAN (?!.*VIRTUAL TABLE|\(|CONSTANT|SUBQUERY)/.test(step);
      // The oldest due jobs are sorted, but only after a limit has been applied to them.
      const isSort = (step) => step.includes("TEMP B-TREE") && !text.includes("prioritised_by_age");
      const isWholeSource = (step) =>
        /^SEARCH (let_in|leases) .*\(source=\?\)/.test(step) && text.includes("json_each");
      assert.deepEqual(
        steps.filter((step) => isScan(step) || isSort(step) || isWholeSource(step)),
        [],
        text,
      );
    }
  }),
);
