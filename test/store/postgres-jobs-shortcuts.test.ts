// The ways by which the common cases avoid work. Each must give what the general way gives.
import assert from "node:assert/strict";
import * as fc from "fast-check";
import { addInTransaction } from "../../src/store/postgres/jobs/index.ts";
import { completed, helpers, idsOf, job, LONG_MS, queueWith, released, retry } from "./conformance/kit.ts";
import { connect } from "./postgres-jobs-support.ts";
import { onPostgres, open } from "./postgres-support.ts";

const storeOn = async ({ url }, keep) => helpers(keep(await open({ url, timeoutSeconds: 60 })));
const settleAll = (kit, queue, leases, outcome = completed()) =>
  kit.jobs.settle(
    queue,
    leases.map((lease) => ({ lease, outcome })),
  );

/** A claim of several lists its jobs in `claims`, unless one was handed over. */
async function claimsListed({ query, schema }) {
  return (await query(`SELECT count(*)::int AS n FROM ${schema}.claims`))[0].n;
}

onPostgres("a job that is handed over is as one that has waited in line", async (server, keep) => {
  const kit = await storeOn(server, keep);
  await kit.finish({});
  const fields = { name: 'wo"rk', dataJson: '{"a":"é\\u0000"}', priority: 3, tries: 7, meta: { user: "7" } };
  const [id] = await kit.add(fields);
  const [lease] = await kit.claim(5);
  assert.equal(await claimsListed(server), 0);
  assert.deepEqual({ ...lease, ...fields, id, attempt: 1, stalls: 0, readyAtMs: lease.enqueuedAtMs }, lease);
  await kit.expectJob(id, { state: "active", attempts: 1, priority: 3 });
  await kit.expectCounts({ active: 1, completed: 1 });
  assert.deepEqual(idsOf(await kit.listAll({ state: "active" })), [id]);
  assert.equal((await kit.observe()).arrivals, 2);
  assert.deepEqual(await kit.jobs.renew([lease], 600), ["held"]);
  assert.equal(await kit.settle(lease, released), true);
  const [again] = await kit.claim(5);
  assert.deepEqual([again.id, again.attempt, again.readyAtMs], [id, 1, lease.readyAtMs]);
});

onPostgres("a job that was handed over is recovered when its lease expires", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const queue = queueWith({ leaseSeconds: 0.001 });
  await kit.finish({});
  const [id] = await kit.add({});
  await kit.claim(5, queue);
  while ((await kit.get(id)).state === "active") await kit.jobs.maintain([queue]);
  await kit.expectJob(id, { state: "waiting", stalls: 1 });
});

onPostgres("no job is handed over past a pause, a cap, a hold or an older job", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const capped = queueWith({ maxActive: 1 });
  const first = await kit.start({}, capped);
  const [second] = await kit.add({});
  assert.deepEqual(await kit.claim(5, capped), []);
  const [third] = await kit.add({});
  assert.deepEqual(idsOf(await kit.claim(5)), [second, third]);

  await kit.jobs.setPaused(["q"], true);
  const [fourth] = await kit.add({});
  assert.deepEqual(await kit.claim(5), []);
  await kit.jobs.setPaused(["q"], false);
  assert.deepEqual(idsOf(await kit.claim(5)), [fourth]);

  await kit.settle(first, { kind: "deferred", delayMs: LONG_MS, holdQueue: true });
  await kit.add({});
  assert.deepEqual(await kit.claim(5), []);
});

onPostgres("a claim that hands a job over says when the next is due", async (server, keep) => {
  const kit = await storeOn(server, keep);
  await kit.finish({}, retry(LONG_MS));
  await kit.add({});
  const { jobs, againInMs } = await kit.jobs.claim(queueWith(), 5);
  assert.deepEqual([jobs.length, await claimsListed(server)], [1, 0]);
  assert.ok(againInMs > 0 && againInMs <= LONG_MS);
});

onPostgres("jobs that are handed over skip none whose transaction commits late", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const producers = [await connect(server.connection, keep), await connect(server.connection, keep)];
  await kit.finish({});
  const property = fc.asyncProperty(
    fc.array(fc.constantFrom(0, 1, "add", "claim"), { maxLength: 14 }),
    async (steps) => {
      const open = new Map();
      const committed = [];
      for (const step of [...steps, "end", "claim"]) {
        if (step === "add") committed.push(...(await kit.add({})));
        else if (step === "claim") assert.deepEqual(idsOf(await kit.claim(99)).sort(), committed.splice(0).sort());
        else if (step === "end" || open.has(step)) {
          for (const each of step === "end" ? [...open.keys()] : [step]) {
            await producers[each]("COMMIT");
            committed.push(...open.get(each));
            open.delete(each);
          }
        } else {
          await producers[step]("BEGIN");
          open.set(step, (await addInTransaction(producers[step], `"${server.schema}"`, [job()])).ids);
        }
      }
    },
  );
  await fc.assert(property, { seed: 19, numRuns: 40 });
});

onPostgres(
  "a job that is not kept completes wherever its row has moved, and only under its lease",
  async (server, keep) => {
    const kit = await storeOn(server, keep);
    const queue = queueWith({ keepCompleted: { count: 0 } });
    await kit.add("stays", "reports", "renewed", "lost");
    const leases = await kit.claim(4, queue);
    const [stays, reports, renewed, lost] = leases;
    await kit.jobs.report(reports, { progressJson: "1" });
    await kit.jobs.renew([renewed], 600);
    await kit.settle(lost, released, queue);
    await kit.claim(1, queue);
    // Another job of the same claim may have come to lie at the address in a token.
    assert.deepEqual(
      await settleAll(kit, queue, [
        { ...stays, id: "lost" },
        { ...stays, token: "nonsense" },
      ]),
      [false, false],
    );
    assert.deepEqual(await settleAll(kit, queue, [...leases, stays]), [true, true, true, false, false]);
    await kit.expectCounts({ active: 1 });
  },
);

onPostgres("a few plain jobs read the same in the inbox as in line, and so are left there", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const inbox = `${server.schema}.inbox`;
  const read = async () => {
    const { startable, arrivals, oldestWaitsSeconds } = await kit.observe();
    const [{ n: left }] = await server.query(`SELECT count(*)::int AS n FROM ${inbox}`);
    return [startable, arrivals, oldestWaitsSeconds.length, left];
  };
  await kit.add({}, {});
  assert.deepEqual(await read(), [2, 2, 2, 2]);
  await kit.add({ key: "k" });
  assert.deepEqual(await read(), [3, 3, 3, 0]);
  await kit.add(...Array(11).fill({}));
  assert.deepEqual(await read(), [14, 14, 14, 0]);
  // The first chores are thorough. Later ones take in a job that no claim has come for.
  await kit.jobs.maintain([queueWith()]);
  await kit.add({});
  await server.query(`UPDATE ${inbox} SET at = at - 1000`);
  await kit.jobs.maintain([queueWith()]);
  assert.deepEqual(await read(), [15, 15, 15, 0]);
});

onPostgres("jobs of one lane are claimed in their order, wherever their rows lie", async (server, keep) => {
  const kit = await storeOn(server, keep);
  await kit.add("a", "b", "c", "d");
  await settleAll(kit, queueWith(), (await kit.claim(3)).reverse(), released);
  assert.deepEqual(idsOf(await kit.claim(9)), ["a", "b", "c", "d"]);
});

onPostgres("a key goes on at a lower priority when its cap is raised after a settlement", async (server, keep) => {
  const kit = await storeOn(server, keep);
  const [one, two] = [1, 2].map((maxActive) => queueWith({ perKey: { maxActive } }));
  await kit.jobs.maintain([one]);
  await kit.add(...Object.entries({ a: 1, b: 1, c: 5, d: 5 }).map(([id, priority]) => ({ id, priority, key: "k" })));
  await settleAll(kit, one, await kit.claim(9, one));
  assert.deepEqual(idsOf(await kit.claim(9, one)), ["b"]);
  assert.deepEqual(idsOf(await kit.claim(9, two)), ["c"]);
});

onPostgres(
  "a claim passes over a key's job whose row someone has locked, and comes back to it",
  async (server, keep) => {
    const kit = await storeOn(server, keep);
    await kit.add(...["a1", "b1", "a2", "b2", "a3"].map((id) => ({ id, key: id[0] })));
    const other = await connect(server.connection, keep);
    await other("BEGIN");
    await other(`SELECT FROM ${server.schema}.jobs WHERE id = 'a1' FOR UPDATE`);
    assert.deepEqual(idsOf(await kit.claim(2)), ["a2", "b1"]);
    await other("COMMIT");
    assert.deepEqual(idsOf(await kit.claim(9)), ["a1", "b2", "a3"]);
  },
);
