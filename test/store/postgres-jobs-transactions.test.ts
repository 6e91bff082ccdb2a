// A statement that waited for an open transaction would never end here, because each is awaited before anything commits.
import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { addInTransaction } from "../../src/store/postgres/jobs/index.ts";
import { STEP_BOUNDS } from "../../src/store/rules.ts";
import { completed, failed, helpers, idsOf, job, ODD_TEXTS, queueWith, retry } from "./conformance/kit.ts";
import { bareStore, connect } from "./postgres-jobs-support.ts";
import { onPostgres, open } from "./postgres-support.ts";

const storeOn = async ({ url }, keep, options) => helpers(keep(await open({ url, timeoutSeconds: 60 }, options)));

async function begin({ connection, schema }, keep, isolation = "READ COMMITTED") {
  const rows = await connect(connection, keep);
  await rows(`BEGIN ISOLATION LEVEL ${isolation}`);
  const add = (...jobs) => addInTransaction(rows, `"${schema}"`, jobs.map(job));
  return { rows, add, commit: () => rows("COMMIT") };
}

for (const isolation of ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]) {
  onPostgres(
    `${isolation} producers of the same id, sequence, key and debounce key wait for nobody`,
    async (server, keep) => {
      const kit = await storeOn(server, keep);
      const producers = [await begin(server, keep, isolation), await begin(server, keep, isolation)];
      for (const [index, producer] of [...producers, ...producers].entries()) {
        const dataJson = `${index}`;
        const debounce = { key: "doc", seconds: 0 };
        const { added } = await producer.add(
          { id: "same", dataJson },
          { sequence: "s", key: "k", dataJson },
          { debounce, dataJson },
        );
        assert.deepEqual(added, [true, true, true]);
        await producer.rows(`SELECT ${server.schema}.enqueue('q', 'work', '9', '{"id": "same"}')`);
        await kit.finish({ id: `meanwhile ${index}`, key: "k", sequence: "s" });
        await kit.jobs.maintain([queueWith()]);
      }
      for (const producer of producers) await producer.commit();
      await kit.expectCounts({ waiting: 3, delayed: 3, completed: 4 });
      assert.deepEqual((await kit.claim(9)).map(({ dataJson }) => dataJson).sort(), ["0", "0", "3"]);
    },
  );
}

onPostgres("a job that commits late is not skipped, and has not waited meanwhile", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const [late, undone] = [await begin(server, keep), await begin(server, keep)];
  await late.add({ id: "late" }, { id: "delayed", delaySeconds: 600 });
  await undone.add({ id: "undone" });
  for (let round = 0; round < 5; round++) await kit.finish({});
  await setTimeout(100);
  await undone.rows("ROLLBACK");
  assert.deepEqual([(await kit.observe()).startable, await kit.get("late")], [0, undefined]);
  const [{ ms: beforeMs }] = await late.rows(`SELECT ${server.schema}.now_ms()::float8 AS ms`);
  await late.commit();
  const [{ ms: afterMs }] = await late.rows(`SELECT ${server.schema}.now_ms()::float8 AS ms`);
  await setTimeout(50);
  const jobs = await kit.claim(9);
  assert.deepEqual(idsOf(jobs), ["late"]);
  assert.ok(jobs[0].readyAtMs >= beforeMs && jobs[0].readyAtMs <= afterMs, "its wait runs from the commit");
  assert.ok(Date.parse((await kit.get("delayed")).readyAt) >= beforeMs + 600_000);
});

onPostgres("a sequence is in the order of enqueueing, whichever transaction began first", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const [older, newer] = [await begin(server, keep), await begin(server, keep)];
  await older.rows("SELECT txid_current()");
  await newer.add({ id: "first", sequence: "s" });
  await newer.commit();
  await older.add({ id: "second", sequence: "s" });
  await older.commit();
  await kit.add({ id: "third", sequence: "s" });
  for (const id of ["first", "second", "third"]) {
    const jobs = await kit.claim(9);
    assert.deepEqual(idsOf(jobs), [id]);
    await kit.settle(jobs[0], completed());
  }
});

onPostgres("in a transaction, added is false for the ids that it can know of", async (server, keep) => {
  const kit = await storeOn(server, keep);
  await kit.start("running");
  await kit.add("waiting", "old");
  const producer = await begin(server, keep);
  const replacing = (id) => ({ id, ifExists: "replace", dataJson: "1" });
  const answer = await producer.add(
    { id: "waiting" },
    { id: "new" },
    { id: "new" },
    replacing("old"),
    replacing("running"),
  );
  assert.deepEqual(answer.added, [false, true, false, true, false]);
  const batch = toNewBatch("q", [job({ id: "waiting" }), job({ id: "member" })], job({ source: "other" }));
  assert.deepEqual((await producer.add(...batch.jobs)).added, [false, true, true]);
  await producer.rows("SAVEPOINT part");
  await producer.add({ id: "undone" });
  await producer.rows("ROLLBACK TO part");
  await producer.commit();
  await kit.expectCounts({ active: 1, waiting: 4 });
  await kit.expectJob("old", { data: 1 });
  await kit.jobs.cancel("q", "member");
  const [end] = await kit.claim(9, queueWith({}, { sources: ["other"] }));
  assert.deepEqual(end.batch, { id: batch.id, total: 1, completed: 0, failed: 1 });
});

onPostgres("text that Postgres cannot hold comes back intact through a transaction", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const producer = await begin(server, keep);
  const fieldsOf = (text) => ({ id: text, name: text, key: text, sequence: text, meta: { [text]: text } });
  await producer.add(...ODD_TEXTS.map((text) => ({ ...fieldsOf(text), dataJson: JSON.stringify(`${text}\ud800`) })));
  await producer.commit();
  for (const text of ODD_TEXTS) await kit.expectJob(text, { ...fieldsOf(text), data: `${text}\ud800` });
});

onPostgres("a statement that is sent again adds its jobs once", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const twice = (text, values) => server.query(text, values).then(() => server.query(text, values));
  const batch = toNewBatch("q", [job(), job({ sequence: "s" })], job());
  await addInTransaction(twice, `"${server.schema}"`, [job(), ...batch.jobs]);
  await kit.expectCounts({ waiting: 3, delayed: 1 });
  assert.equal((await kit.jobs.batch("q", batch.id)).total, 2);
});

onPostgres("a reader that cannot write sees the jobs in the inbox", async (server, keep) => {
  await storeOn(server, keep);
  const producer = await begin(server, keep);
  await producer.add({ id: "a", dataJson: "1" }, { id: "b" }, { id: "later", delaySeconds: 600 });
  await producer.commit();
  const reader = await storeOn(server, keep, { readOnly: true });
  await reader.expectCounts({ waiting: 2, delayed: 1 });
  await reader.expectJob("a", { state: "waiting", data: 1 });
  assert.equal((await reader.observe()).oldestWaitsSeconds.length, 2);
  assert.deepEqual(idsOf(await reader.listAll({}, 1)), ["a", "b", "later"]);
  assert.deepEqual(idsOf(await reader.listAll({ state: "delayed" }, 1)), ["later"]);
  assert.deepEqual([await reader.jobs.unfinished(), await reader.jobs.knows("q")], [[{ source: "q", jobs: 3 }], true]);
});

onPostgres("a batch that is larger than a step ends only with its last member", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const total = STEP_BOUNDS.jobs + 5;
  const batch = toNewBatch("q", Array(total).fill(job()), job({ name: "end" }));
  const producer = await begin(server, keep);
  await producer.add(...batch.jobs);
  await producer.commit();
  const claims = [];
  for (let jobs = await kit.claim(total); jobs.length > 0; jobs = await kit.claim(total)) {
    claims.push(jobs[0].batch ?? jobs.length);
    await kit.jobs.settle(
      queueWith(),
      jobs.map((lease) => ({ lease, outcome: completed() })),
    );
  }
  assert.deepEqual(claims, [STEP_BOUNDS.jobs, 5, { id: batch.id, total, completed: total, failed: 0 }]);
});

onPostgres("a claim passes over a job whose row someone has locked, and comes back to it", async (server, keep) => {
  const kit = await storeOn(server, keep);
  await kit.add("a", "b");
  const operator = await begin(server, keep);
  await operator.rows(`SELECT FROM ${server.schema}.jobs WHERE id = 'a' FOR UPDATE`);
  const { jobs, againInMs } = await kit.jobs.claim(queueWith(), 9);
  assert.deepEqual([idsOf(jobs), againInMs > 0], [["b"], true]);
  await operator.commit();
  assert.deepEqual(idsOf(await kit.claim(9)), ["a"]);
});

onPostgres("jobs in the inbox survive a restore into a server with other transaction numbers", async (server, keep) => {
  const kit = await storeOn(server, keep);
  await kit.finish({});
  await kit.add({}, {});
  const inbox = `${server.schema}.inbox`;
  await server.query(`UPDATE ${inbox} SET xid = CASE WHEN number % 2 = 0 THEN 3 ELSE xid + 1e9 END`);
  await server.query(`UPDATE ${server.schema}.source_states SET unseen_from = unseen_from + 1e9`);
  await kit.add({});
  await kit.jobs.maintain([queueWith()]);
  assert.equal((await kit.claim(9)).length, 3);
});

onPostgres(
  "managers and producers that cross sources never deadlock, lose a job or pass a limit",
  async (server, keep) => {
    const sources = ["a", "b"];
    const queues = sources.map((name) => ({ ...queueWith({ perKey: { maxActive: 1 } }), name, sources: [name] }));
    await storeOn(server, keep);
    const [ROUNDS, MEMBERS] = [15, 4];
    const [runningKeys, ran] = [new Set(), []];
    const batchFrom = (from, to) => {
      const members = Array.from({ length: MEMBERS }, (_, n) =>
        job({ source: sources[n % 2], name: `k${n}`, key: `k${n}` }),
      );
      return toNewBatch(from, members, job({ source: to, name: "end" })).jobs;
    };
    const produce = async (from, to) => {
      const producer = await begin(server, keep);
      for (let round = 0; round < ROUNDS; round++) {
        await producer.add(...batchFrom(from, to));
        await producer.rows("COMMIT AND CHAIN");
      }
    };
    const manage = async ({ jobs }, nth) => {
      for (let turn = nth; ran.filter((name) => name === "mail").length < 2 * ROUNDS; turn++) {
        const queue = queues[turn % 2];
        const leases = (await jobs.claim(queue, 3)).jobs;
        const keys = leases.map(({ name }) => name).filter((name) => name.startsWith("k"));
        for (const key of keys) assert.ok(!runningKeys.has(key) && runningKeys.add(key), "a key's cap was passed");
        await jobs.maintain(queues);
        for (const key of keys) runningKeys.delete(key);
        const settlements = leases.map((lease) => {
          if (lease.name === "k0" && lease.attempt === 1) return { lease, outcome: retry(0) };
          ran.push(lease.name);
          const followUps = lease.name === "end" ? [job({ source: sources[(turn + 1) % 2], name: "mail" })] : [];
          return { lease, outcome: lease.name === "k1" ? failed() : completed("1", followUps) };
        });
        assert.ok((await jobs.settle(queue, settlements)).every(Boolean));
      }
    };
    const managers = [];
    for (const _ of [1, 2, 3]) managers.push(bareStore(server.schema, await connect(server.connection, keep)));
    await Promise.all([produce("a", "b"), produce("b", "a"), ...managers.map(manage)]);
    assert.equal(ran.length, 2 * ROUNDS * (MEMBERS + 2));
    assert.deepEqual(await managers[0].jobs.unfinished(), []);
  },
);
