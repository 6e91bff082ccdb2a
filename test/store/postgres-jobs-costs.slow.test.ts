// What calls cost, in the pages and index entries that they read. The server is this file's own, because an old snapshot
// holds back the whole of one, and it has no autovacuum, so that the counts are the same on every run.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { startPostgres } from "../support/postgres.ts";
import { tidily } from "../support/tidily.ts";
import { completed, job, queueWith, retry } from "./conformance/kit.ts";
import { bareStore, connect } from "./postgres-jobs-support.ts";
import { open, POSTGRES } from "./postgres-support.ts";

let starting = null;
let schemas = 0;
after(async () => (await starting)?.stop());

/** The job store on one connection, whose plans are made while every table is known to be empty. */
async function setUp(keep) {
  starting ??= startPostgres({ settings: { autovacuum: "off" } });
  const server = await starting;
  const schema = `costs${schemas++}`;
  await (await open({ url: server.url, schema })).close();
  await server.query("VACUUM ANALYZE");
  const query = await connect(server.connection, keep);
  const readSoFar = async () => {
    const reads = "pg_stat_get_xact_blocks_fetched(oid) + pg_stat_get_xact_tuples_returned(oid)";
    return (
      await query(`SELECT sum(${reads})::int8 AS n FROM pg_class WHERE relnamespace = '${schema}'::regnamespace`)
    )[0].n;
  };
  let cost = null;
  const measured = async (text, values) => {
    if (cost === null) return query(text, values);
    await query("BEGIN");
    const before = await readSoFar();
    const rows = await query(text, values);
    cost += (await readSoFar()) - before;
    await query("COMMIT");
    return rows;
  };
  return {
    ...bareStore(schema, measured),
    reader: bareStore(schema, measured, { readOnly: true }),
    schema,
    query,
    connect: () => connect(server.connection, keep),
    async costOf(work) {
      cost = 0;
      await work();
      const total = cost;
      cost = null;
      return total;
    },
  };
}

const costs = (name, body) =>
  test(
    name,
    POSTGRES,
    tidily(async (keep) => body(await setUp(keep))),
  );
const jobsOf = (count, fieldsOf = (_index) => ({})) =>
  Array.from({ length: count }, (_, index) => job(fieldsOf(index)));

async function fill({ jobs }, count, fieldsOf = undefined) {
  const all = jobsOf(count, fieldsOf);
  for (let at = 0; at < count; at += 10_000) await jobs.add(all.slice(at, at + 10_000));
}

/** Indexes grow a level or two, and nothing else may. */
function assertFlat(small, large) {
  assert.ok(small > 0 && large <= 2 * small, `the cost went from ${small} to ${large}`);
}

const ROUNDS = 300;
const AT_ONCE = 20;
const BACKLOG = (ROUNDS + 50) * AT_ONCE;
const byKey = (index) => ({ key: `k${index % 10}` });
const LIMIT = { max: 1000, perSeconds: 0.001 };

/** `backlog` and `arrivals` give a job's fields. */
const DRAINS = {
  "a backlog": { backlog: () => ({}) },
  "jobs that come through the inbox": { arrivals: [AT_ONCE, () => ({})] },
  "a backlog that urgent jobs overtake": { backlog: () => ({ priority: 5 }), arrivals: [1, () => ({})] },
  "keys that urgent keys overtake": {
    backlog: (n) => ({ ...byKey(n), priority: 5 }),
    arrivals: [1, () => ({ key: "x" })],
  },
  "keys at their cap": { backlog: byKey, limits: { perKey: { maxActive: 2 } } },
  "keys that keep up": { arrivals: [AT_ONCE, byKey] },
  "a key for each job": { backlog: (n) => ({ key: `k${n}` }) },
  sequences: { backlog: (n) => ({ sequence: `s${n % AT_ONCE}` }) },
  "jobs with ids, under a rate limit": { backlog: (n) => ({ id: `${n}` }), limits: { rateLimit: LIMIT } },
  "jobs that are retried": { backlog: () => ({}), outcome: retry(1) },
  "a batch": { batch: true },
};

for (const [name, { backlog, arrivals, batch, limits, outcome = completed() }] of Object.entries(DRAINS)) {
  costs(`an old snapshot does not slow the drain of ${name}`, async (kit) => {
    const queue = queueWith({ ...limits, keepCompleted: { count: 10 } });
    await kit.jobs.maintain([queue]);
    await kit.start({ name: "long" }, queue);
    if (backlog) await fill(kit, BACKLOG, backlog);
    if (batch) await kit.jobs.add(toNewBatch("q", jobsOf(BACKLOG)).jobs);
    const holder = await kit.connect();
    await holder("BEGIN ISOLATION LEVEL REPEATABLE READ");
    await holder(`SELECT ${kit.schema}.enqueue('q', 'work', '1') FROM generate_series(1, 500)`);
    const drain = async (rounds) => {
      for (let round = 0; round < rounds; round++) {
        if (arrivals) await kit.jobs.add(jobsOf(...arrivals));
        const leases = await kit.claim(AT_ONCE, queue);
        assert.equal(leases.length, AT_ONCE);
        await kit.jobs.settle(
          queue,
          leases.map((lease) => ({ lease, outcome })),
        );
        if (round % 5 === 4) await kit.jobs.maintain([queue]).then(() => kit.observe(queue));
      }
    };
    await drain(10);
    const early = await kit.costOf(() => drain(10));
    await drain(ROUNDS);
    assertFlat(early, await kit.costOf(() => drain(10)));
  });
}

costs("a reading costs the same whatever the backlog, be it waiting, due, delayed or blocked", async (kit) => {
  const kinds = [{}, { priority: 3 }, { key: "k" }, { delaySeconds: 0.001 }, { delaySeconds: 600 }, { sequence: "s" }];
  const readingAfter = async (count) => {
    await fill(kit, count, (index) => kinds[index % kinds.length]);
    // Jobs that came due in the current second are counted one by one, up to a bound.
    await kit.query("SELECT pg_sleep(1.01)");
    return kit.costOf(() => kit.reader.observe());
  };
  assertFlat(await readingAfter(3000), await readingAfter(120_000));
  assert.equal((await kit.reader.observe()).sources.q.jobs.waiting, 82_001);
});

costs("a reading counts only so much of an inbox that nobody takes in", async (kit) => {
  const readingAfter = async (count) => {
    await kit.query(`SELECT count(${kit.schema}.enqueue('q', 'work', '1')) FROM generate_series(1, ${count})`);
    return kit.costOf(() => kit.reader.observe());
  };
  assertFlat(await readingAfter(10_000), await readingAfter(30_000));
});

costs("a claim and a reading cost the same with 10 keys and with 100,000", async (kit) => {
  const queue = queueWith({ perKey: { maxActive: 1 } });
  await kit.jobs.maintain([queue]);
  const measure = async () => {
    const outcome = completed();
    const claim = await kit.costOf(async () => {
      const leases = await kit.claim(5, queue);
      assert.deepEqual(
        await kit.jobs.settle(
          queue,
          leases.map((lease) => ({ lease, outcome })),
        ),
        Array(5).fill(true),
      );
    });
    return [claim, await kit.costOf(() => kit.observe(queue))];
  };
  await fill(kit, 10_000, byKey);
  const [claim] = await measure();
  // A reading samples the oldest 256 jobs, so it is compared from there on.
  await fill(kit, 300, (index) => ({ key: `some${index}` }));
  const [, reading] = await measure();
  await fill(kit, 100_000, (index) => ({ key: `many${index}` }));
  const [laterClaim, laterReading] = await measure();
  assertFlat(claim, laterClaim);
  assertFlat(reading, laterReading);
});

costs("a drained queue leaves no row behind but its own", async (kit) => {
  const queue = queueWith({ perKey: { maxActive: 2, rateLimit: LIMIT }, keepCompleted: { count: 0 } });
  await fill(kit, 3000, (n) => ({
    key: `k${n % 1500}`,
    sequence: `s${n % 900}`,
    delaySeconds: 0.001,
    id: `${n}`,
    dedupeSeconds: 0.5,
  }));
  const tables = ["jobs", "inbox", "lanes", "key_claims", "due_counts", "spent_ids", "source_states"];
  const rowsLeft = `SELECT ${tables.map((table) => `(SELECT count(*) FROM ${kit.schema}.${table})`).join(" + ")} AS n`;
  while ((await kit.query(`${rowsLeft}, pg_sleep(0.05)`))[0].n > 1) {
    const leases = await kit.claim(1000, queue);
    await kit.jobs.settle(
      queue,
      leases.map((lease) => ({ lease, outcome: completed() })),
    );
    await kit.jobs.maintain([queue]);
  }
  await kit.expectCounts({});
});
