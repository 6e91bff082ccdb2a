// Many jobs share one script call, and most of its commands. Each must still fare as it would alone.
import assert from "node:assert/strict";
import { once } from "node:events";
import { describe, test } from "node:test";
import { FlowProducer, Queue, Worker } from "bullmq";
import { JOBS_A_CALL } from "../../src/store/redis/arguments.ts";
import { queueConfig } from "../support/basics.ts";
import { completed, drain, failed, newJob, open, REDIS, withOwnServer, withStore } from "./redis-support.ts";

const q = queueConfig("q");
const many = (count) =>
  Array.from({ length: count }, (_, index) => newJob({ id: `j${index}`, dataJson: `[${index}]` }));

/** How many scripts Redis runs for this work. */
async function scriptsOf(server, work) {
  await server.call("CONFIG", "RESETSTAT");
  await work();
  const counts = [...(await server.call("INFO", "commandstats")).matchAll(/cmdstat_eval\w*:calls=(\d+)/g)];
  return counts.reduce((sum, [, calls]) => sum + Number(calls), 0);
}

describe("adds that are made at the same time on Redis", REDIS, () => {
  test(
    "share calls of bounded size, and keep their order and their data",
    withOwnServer(async ({ jobs, server }) => {
      const added = many(JOBS_A_CALL + 1);
      assert.equal(await scriptsOf(server, () => Promise.all(added.map((job) => jobs.add([job])))), 2);
      const summary = ({ id, dataJson }) => [id, dataJson];
      assert.deepEqual((await drain(jobs, q)).map(summary), added.map(summary));
      const large = newJob({ dataJson: JSON.stringify("x".repeat(200_000)) });
      assert.equal(await scriptsOf(server, () => Promise.all([jobs.add([large]), jobs.add([large])])), 2);
    }),
  );

  test(
    "each get their own answer or error",
    withStore(async ({ jobs, server, prefix }) => {
      await server.call("SET", `${prefix}:broken:wait`, "not a list");
      await server.call("SET", `${prefix}:~millrace:seen/damaged`, "not a sorted set");
      const [first, refused, interrupted, none, last] = await Promise.allSettled([
        jobs.add([newJob({ id: "a" })]),
        jobs.add([newJob({ id: "b" }), newJob({ source: "broken" })]),
        jobs.add([newJob({ id: "c", source: "damaged" })]),
        jobs.add([]),
        jobs.add([newJob({ id: "a" }), newJob({ id: "d" })]),
      ]);
      assert.deepEqual(first.value, { ids: ["a"], added: [true] });
      assert.deepEqual([refused.reason.kind, interrupted.reason.kind], ["conflict", "unavailable"]);
      assert.match(interrupted.reason.message, /WRONGTYPE/);
      assert.deepEqual(none.value, { ids: [], added: [] });
      assert.deepEqual(last.value, { ids: ["a", "d"], added: [false, true] });
      assert.deepEqual(
        (await drain(jobs, q)).map(({ id }) => id),
        ["a", "d"],
      );
    }),
  );

  test(
    "are stored even if the store is closed in the same turn",
    withStore(async ({ jobs, server }) => {
      const other = await open({ url: server.url });
      await Promise.all([other.jobs.add([newJob({ id: "late" })]), other.close()]);
      assert.equal((await jobs.get("q", "late")).state, "waiting");
    }),
  );
});

describe("jobs that are claimed and settled together on Redis", REDIS, () => {
  test(
    "go in calls of bounded size",
    withOwnServer(async ({ jobs, server }) => {
      await jobs.add(many(JOBS_A_CALL + 1));
      const first = await jobs.claim(q, 10_000);
      assert.deepEqual([first.jobs.length, first.againInMs], [JOBS_A_CALL, 0]);
      const settlements = [...first.jobs, ...(await jobs.claim(q, 10_000)).jobs].map((job) => completed(job));
      const settle = async () =>
        assert.deepEqual(
          await jobs.settle(q, settlements),
          settlements.map(() => true),
        );
      assert.equal(await scriptsOf(server, settle), 2);
    }),
  );

  test(
    "leave the keys, fields and events that a BullMQ Worker leaves",
    withStore(async ({ jobs, server, prefix, keep, options }) => {
      const fill = async (name) => {
        const queue = keep(new Queue(name, options));
        const optionsOfEach = [{}, { removeOnComplete: 1 }, {}, { removeOnComplete: true }, { priority: 2 }];
        await queue.addBulk(optionsOfEach.map((opts, index) => ({ name: "work", data: index, opts })));
      };
      const remains = async (name) => {
        const base = `${prefix}:${name}:`;
        const keys = (await server.call("KEYS", `${base}*`)).map((key) => key.slice(base.length));
        const ids = await server.call("ZRANGE", `${base}completed`, 0, -1);
        const fields = ["name", "data", "returnvalue", "atm", "ats"];
        const events = (await server.call("XRANGE", `${base}events`, "-", "+")).map(([, entry]) => entry.join(" "));
        return {
          keys: keys.filter((key) => !/^(stalled|stalled-check|marker|pc)$/.test(key)).toSorted(),
          hashes: await Promise.all(ids.map((id) => server.call("HMGET", base + id, ...fields))),
          events: events.toSorted(),
        };
      };
      await Promise.all([fill("q"), fill("theirs")]);
      await jobs.settle(
        q,
        (await jobs.claim(q, 9)).jobs.map((job) => completed(job, Number(job.dataJson))),
      );
      const worker = keep(new Worker("theirs", async (job) => job.data, options));
      await once(worker, "drained");
      assert.deepEqual(await remains("q"), await remains("theirs"));
    }),
  );

  test(
    "are refused one by one, for a stale token, a second settlement or a pending child",
    withStore(async ({ jobs, server, prefix, keep, options }) => {
      await jobs.add(many(5));
      const [first, stale, parent, failing, last] = (await jobs.claim(q, 5)).jobs;
      const child = { name: "child", queueName: "below", opts: { parent: { id: parent.id, queue: `${prefix}:q` } } };
      await keep(new FlowProducer(options)).add(child);
      const replies = await jobs.settle(q, [
        completed(first, "once"),
        completed({ ...stale, token: "another" }),
        completed(parent),
        completed(first, "twice", [newJob({ id: "follow-up" })]),
        failed(failing),
        completed(last),
      ]);
      const refusal = { failed: { message: "Job j2 has pending dependencies. moveToFinished" } };
      assert.deepEqual(replies, [true, false, refusal, false, true, true]);
      assert.equal((await jobs.get("q", first.id)).result, "once");
      assert.equal(await jobs.get("q", "follow-up"), undefined);
      assert.deepEqual(await server.call("LRANGE", `${prefix}:q:active`, 0, -1), [stale.id]);
      assert.deepEqual(await server.call("KEYS", `${prefix}:q:*:lock`), [`${prefix}:q:${stale.id}:lock`]);
    }),
  );

  test(
    "are pruned with their logs, and a deduplication id lasts for its own time",
    withStore(async ({ jobs, server, prefix, keep, options }) => {
      const queue = keep(new Queue("q", options));
      const job = await queue.add("work", {}, { deduplication: { id: "d", ttl: 600_000 } });
      await job.log("a line");
      await jobs.add(many(600));
      await drain(jobs, q);
      await jobs.maintain([queueConfig("q", { jobs: { keepCompleted: { count: 0 } } })]);
      assert.deepEqual(await server.call("KEYS", `${prefix}:q:[j0-9]*`), []);
      assert.equal(await queue.getCompletedCount(), 0);
      assert.equal(await queue.getDeduplicationJobId("d"), job.id);
    }),
  );

  test(
    "have waited since their producer's time, where their events are lost",
    withStore(async ({ jobs, server, prefix, keep, options }) => {
      const queue = keep(new Queue("q", options));
      const old = await queue.add("old", {}, { timestamp: Date.now() - 600_000 });
      await queue.add("new", {});
      await server.call("XTRIM", `${prefix}:q:events`, "MAXLEN", 2);
      const [first, second] = (await jobs.claim(q, 2)).jobs;
      assert.equal(first.id, old.id);
      assert.ok(second.readyAtMs - first.readyAtMs > 500_000);
    }),
  );
});
