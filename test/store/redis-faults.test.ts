import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { describe, test } from "node:test";
import { FlowProducer } from "bullmq";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { queueConfig, until } from "../support/basics.ts";
import { finished, redisServer, startManager } from "../support/manager.ts";
import { startRedis } from "../support/redis.ts";
import {
  claimMany,
  claimOne,
  completed,
  drain,
  newJob,
  open,
  REDIS,
  recordingLog,
  tidily,
  withOwnServer,
} from "./redis-support.ts";

const q = queueConfig("q", { jobs: { leaseSeconds: 600 } });
const next = queueConfig("next");
const unavailable = { kind: "unavailable" };
const isBack = (store) => until(() => store.jobs.observe([q]).catch(() => undefined));
const waiting = async (store, queue) => (await store.jobs.observe([queue]))[0].sources[queue.name].jobs.waiting;
const followUps = ["a", "b", "c"].map((name) => newJob({ source: "next", name, dataJson: `"${name}-payload"` }));

/** Passes bytes to the test's Redis. After `cut(step)`, the next connection to send `trigger` dies at that step. */
async function startProxy(port, trigger = "b-payload") {
  const sockets = new Set();
  const state = { step: undefined };
  const server = createServer((near) => {
    const far = connect(port, "127.0.0.1");
    const end = () => [near, far].map((socket) => socket.destroy());
    let isMuted = false;
    for (const socket of [near, far]) sockets.add(socket.on("error", end));
    far.on("close", end).on("data", (bytes) => (isMuted ? end() : near.write(bytes)));
    near.on("close", end).on("data", (bytes) => {
      const at = state.step ? bytes.indexOf(trigger) : -1;
      const step = at >= 0 && state.step;
      if (step) state.step = undefined;
      if (step === "before the request") end();
      else if (step === "halfway through the request") far.write(bytes.subarray(0, at), end);
      else far.write(bytes);
      isMuted ||= step === "before the reply";
    });
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    url: `redis://127.0.0.1:${server.address().port}`,
    cut: (step) => Object.assign(state, { step }),
    close() {
      for (const socket of sockets) socket.destroy();
      server.close();
    },
  };
}

describe("follow-ups on Redis", REDIS, () => {
  for (const [step, isStored] of [
    ["before the request", false],
    ["halfway through the request", false],
    ["before the reply", true],
  ]) {
    test(
      `are added with the result or not at all, and once, after a crash ${step}`,
      tidily(async (keep) => {
        const proxy = keep(await startProxy(keep(await startRedis()).port));
        const store = keep(await open({ url: proxy.url }));
        await store.jobs.add([newJob({ id: "job" })]);
        const settlement = completed(await claimOne(store.jobs, q), "done", followUps);
        proxy.cut(step);
        await assert.rejects(store.jobs.settle(q, [settlement]), unavailable);
        await isBack(store);
        const seen = async () => [(await store.jobs.get("q", "job")).state, await waiting(store, next)];
        assert.deepEqual(await seen(), isStored ? ["completed", 3] : ["active", 0]);
        await store.jobs.settle(q, [settlement]);
        assert.deepEqual(await seen(), ["completed", 3]);
      }),
    );
  }

  test(
    "stay in step with their results when Redis is killed in mid-flow",
    tidily(async (keep) => {
      const server = keep(await startRedis({ aof: true }));
      const store = keep(await open({ url: server.url }));
      await store.jobs.add(Array.from({ length: 300 }, () => newJob()));
      const settlements = (await claimMany(store.jobs, q, 300)).map((job) => completed(job, 1, followUps));
      const calls = settlements.map((each) => store.jobs.settle(q, [each]).catch(() => undefined));
      await calls[0];
      await server.restart();
      const answered = (await Promise.all(calls)).filter(Boolean).length;
      const [{ sources }] = await isBack(store);
      assert.ok(sources.q.jobs.completed >= answered);
      assert.equal(await waiting(store, next), 3 * sources.q.jobs.completed);
      await store.jobs.settle(q, settlements);
      assert.equal(await waiting(store, next), 900);
    }),
  );

  test(
    "and batches are refused whole when a key of their queue belongs to something else",
    tidily(async (keep) => {
      const server = keep(await startRedis());
      const store = keep(await open({ url: server.url }));
      await server.call("SET", "bull:next:wait", "not a list");
      await assert.rejects(store.jobs.add([newJob(), ...followUps]), /bull:next:wait is a string/);
      assert.equal(await waiting(store, q), 0);
      await store.jobs.add([newJob({ id: "job" })]);
      await store.jobs.settle(q, [completed(await claimOne(store.jobs, q), 1, [newJob(), ...followUps])]);
      assert.match((await store.jobs.get("q", "job")).error, /cannot add to next/);
      assert.equal(await waiting(store, q), 0);
    }),
  );
});

describe("a job that Redis fails by itself is announced", REDIS, () => {
  test("when its follow-ups cannot be added", async (t) => {
    const server = await redisServer(t);
    const manager = await startManager(t, { store: server.url, queues: { next: {} } });
    await server.call("LPUSH", "bull:next:marker", "not a sorted set");
    const id = await manager.enqueue("work", "followWith", { name: "echo", options: { queue: "next" } });
    assert.match(JSON.stringify(await manager.event("JobFailed")), /cannot add to next/);
    assert.equal((await finished(manager, id)).state, "failed");
  });

  test("when its child's failure dooms it", async (t) => {
    const server = await redisServer(t);
    const manager = await startManager(t, { store: server.url });
    const flows = new FlowProducer({ connection: { host: "127.0.0.1", port: server.port } });
    const children = [{ name: "giveUp", queueName: "work", opts: { failParentOnFailure: true } }];
    const { job } = await flows.add({ name: "echo", queueName: "work", children }).finally(() => flows.close());
    const event = await manager.event("JobFailed", (each) => JSON.stringify(each).includes(job.id));
    assert.match(JSON.stringify(event), /child .* failed/);
  });
});

describe("when Redis is in trouble", REDIS, () => {
  test(
    "the jobs of a claim whose reply was lost come back with the next claim, with no stall and no start counted",
    tidily(async (keep) => {
      const proxy = keep(await startProxy(keep(await startRedis()).port, '"claimId"'));
      const store = keep(await open({ url: proxy.url }));
      const limited = queueConfig("q", { jobs: { leaseSeconds: 600, rateLimit: { max: 3, perSeconds: 600 } } });
      await store.jobs.add(["held", "a", "b"].map((id) => newJob({ id })));
      const held = await claimOne(store.jobs, limited);
      for (const _round of [1, 2]) {
        proxy.cut("before the reply");
        await assert.rejects(store.jobs.claim(limited, 5), unavailable);
        assert.equal((await isBack(store))[0].sources.q.jobs.active, 3);
      }
      const { jobs } = await store.jobs.claim(limited, 5);
      assert.deepEqual(
        jobs.map(({ id, attempt, stalls }) => `${id} ${attempt} ${stalls}`),
        ["a 1 0", "b 1 0"],
      );
      assert.deepEqual(await store.jobs.renew([held], 600), ["held"]);
    }),
  );

  test(
    "a lost claim gives back its key's room and rate, and an add that is sent again makes no second batch",
    tidily(async (keep) => {
      const proxy = keep(await startProxy(keep(await startRedis()).port, '"sources"'));
      const adder = keep(await startProxy(Number(new URL(proxy.url).port), "batchKeptMs"));
      const store = keep(await open({ url: adder.url }));
      const perKey = { maxActive: 2, rateLimit: { max: 2, perSeconds: 600 } };
      const limited = queueConfig("q", { jobs: { leaseSeconds: 600, perKey } });
      const members = ["a", "b", "c"].map((name) => newJob({ name, key: "k" }));
      const batch = toNewBatch("q", members, newJob({ name: "end" }));
      adder.cut("before the reply");
      await assert.rejects(store.jobs.add(batch.jobs), unavailable);
      await isBack(store);
      assert.deepEqual((await store.jobs.add(batch.jobs)).added, [false, false, false, false]);
      proxy.cut("before the reply");
      await assert.rejects(store.jobs.claim(limited, 5), unavailable);
      assert.equal((await isBack(store))[0].sources.q.jobs.active, 2);
      const { jobs } = await store.jobs.claim(limited, 5);
      assert.deepEqual(
        jobs.map(({ name, attempt, stalls }) => `${name} ${attempt} ${stalls}`),
        ["a 1 0", "b 1 0"],
      );
      assert.deepEqual([(await store.jobs.batch("q", batch.id)).total, await waiting(store, limited)], [3, 1]);
    }),
  );

  test(
    "after FLUSHALL the store and its watchers go on working",
    withOwnServer(async ({ jobs, store, server, connect }) => {
      const other = (await connect()).jobs;
      const heard = [];
      jobs.watch(["q"], ({ kind }) => heard.push(kind));
      await other.add([newJob({ id: "job" }), newJob()]);
      const gone = await claimOne(jobs, q);
      await until(async () => heard.length > 0 && /blocked_clients:1\b/.test(await server.call("INFO")));
      await jobs.observe([q]);
      await server.call("FLUSHALL");
      heard.length = 0;

      assert.deepEqual([await jobs.renew([gone], 5), await jobs.settle(q, [completed(gone)])], [["lost"], [false]]);
      assert.deepEqual((await other.add([newJob({ id: "job" })])).added, [true]);
      await until(() => heard.includes("jobs"));
      await jobs.maintain([q]);
      const [{ startable, arrivals }] = await jobs.observe([q]);
      assert.deepEqual([startable, arrivals, await server.call("GET", "bull:~millrace:format")], [1, 1, "1"]);
      await claimOne(jobs, q);
      await other.cancel("q", "job");
      await until(() => heard.includes("cancelled"));
      assert.ok(await store.control.put("lease", "leader", "1", { ifVersion: null }));
    }),
  );

  test(
    "every call is refused while it is down, one line is logged, and all resumes after a restart",
    tidily(async (keep) => {
      const server = keep(await startRedis({ aof: true, password: "hunter2" }));
      const { log, lines } = recordingLog();
      const store = keep(await open({ url: server.url }, { log }));
      const { jobs, control } = store;
      const heard = [];
      jobs.watch(["next"], ({ kind }) => heard.push(kind));
      await jobs.add([newJob(), newJob()]);
      const job = await claimOne(jobs, q);
      await control.put("space", "key", "1");
      await server.stop();
      for (const call of [
        () => jobs.add([newJob()]),
        () => jobs.claim(q, 1),
        () => jobs.renew([job], 5),
        () => jobs.settle(q, [completed(job)]),
        () => jobs.report(job, { progressJson: "1" }),
        () => jobs.maintain([q]),
        () => jobs.observe([q]),
        () => jobs.observeWorkers(q),
        () => jobs.list("q", {}, { limit: 1 }),
        () => jobs.cancel("q", "a"),
        () => jobs.discover(),
        () => control.get("space", "key"),
        () => control.append("log", ["1"], 1),
      ]) {
        await assert.rejects(call, unavailable);
      }
      await assert.rejects(open({ url: server.url }), unavailable);

      await server.restart();
      await isBack(store);
      assert.deepEqual(await jobs.settle(q, [completed(job, 1, followUps)]), [true]);
      assert.deepEqual([await waiting(store, q), (await control.get("space", "key")).json], [1, "1"]);
      await until(() => heard.includes("jobs"));
      assert.equal(lines.length, 2, lines.join("\n"));
      assert.match(lines.join("\n"), /^warn .*unavailable.*\ninfo .*available again/);
      assert.doesNotMatch(lines.join(), /hunter2/);
    }),
  );

  test(
    "a frozen server counts as down, and on thawing does nothing that was refused",
    tidily(async (keep) => {
      const server = keep(await startRedis());
      const store = keep(await open({ url: server.url, timeoutSeconds: 1 }));
      await store.jobs.add([newJob({ id: "first" })]);
      server.freeze();
      const calls = [store.jobs.add([newJob(), newJob()]), store.jobs.claim(q, 1)];
      await Promise.all(calls.map((call) => assert.rejects(call, { ...unavailable, message: /no answer within 1 s/ })));
      await assert.rejects(store.jobs.observe([q]), unavailable);
      server.thaw();
      const [{ sources }] = await isBack(store);
      assert.deepEqual([sources.q.jobs.waiting, sources.q.jobs.active], [1, 0]);
    }),
  );

  test(
    "a job whose lock lapsed in an outage keeps its result",
    tidily(async (keep) => {
      const server = keep(await startRedis({ aof: true }));
      const store = keep(await open({ url: server.url }));
      await store.jobs.add([newJob({ id: "job" })]);
      const job = await claimOne(store.jobs, q);
      await server.call("DEL", "bull:q:job:lock");
      await server.restart();
      await isBack(store);
      await store.jobs.maintain([q]);
      assert.deepEqual(await store.jobs.settle(q, [completed(job)]), [true]);
      assert.equal((await store.jobs.get("q", "job")).stalls, 0);
    }),
  );

  test(
    "a full server refuses new jobs, and can still be drained",
    tidily(async (keep) => {
      const server = keep(await startRedis());
      const store = keep(await open({ url: server.url }));
      await store.jobs.add([newJob()]);
      await server.call("CONFIG", "SET", "maxmemory", 1);
      await assert.rejects(store.jobs.add([newJob(), newJob()]), { ...unavailable, message: /OOM/ });
      const late = keep(await open({ url: server.url }));
      await late.jobs.maintain([q]);
      assert.equal(await waiting(late, q), 1);
      assert.deepEqual(await late.jobs.settle(q, [completed(await claimOne(late.jobs, q), 1, followUps)]), [true]);
      assert.ok(await late.control.put("lease", "leader", "1", { ttlMs: 1000 }));
    }),
  );

  test(
    "a full server still lets keys, sequences and batches drain",
    withOwnServer(async ({ jobs, server }) => {
      const capped = queueConfig("q", { jobs: { perKey: { maxActive: 1 } } });
      const members = [{ key: "k" }, { key: "k" }, { sequence: "s" }, { sequence: "s", id: "late", delaySeconds: 600 }];
      await jobs.add(toNewBatch("q", members.map(newJob), newJob()).jobs);
      await server.call("CONFIG", "SET", "maxmemory", 1);
      await assert.rejects(jobs.add([newJob({ key: "k" })]), unavailable);
      await jobs.maintain([capped]);
      assert.equal((await drain(jobs, capped)).length, 3);
      assert.equal(await jobs.promote("q", "late"), true);
      assert.equal((await drain(jobs, capped)).at(-1).batch.completed, 4);
    }),
  );

  test(
    "scripts that it has forgotten are sent again",
    tidily(async (keep) => {
      const server = keep(await startRedis());
      const store = keep(await open({ url: server.url }));
      await store.jobs.add([newJob()]);
      await server.call("SCRIPT", "FLUSH");
      await store.jobs.add([newJob()]);
      assert.equal(await waiting(store, q), 2);
    }),
  );
});
