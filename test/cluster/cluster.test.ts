import assert from "node:assert/strict";
import { describe, it } from "node:test";
import { Queue, Worker } from "bullmq";
import { sharedState } from "../../src/store/state.ts";
import { silentLogger } from "../../src/util/log.ts";
import { needs, until } from "../support/basics.ts";
import { startGate } from "../support/gate.ts";
import {
  atEnd,
  finished,
  onEachSharedStore,
  redisServer,
  redisStore,
  startManager,
  storeClient,
} from "../support/manager.ts";

const workersOf = ({ hosts }, queue = "work") =>
  Object.fromEntries(hosts.map((host) => [host.id, host.workers[queue] ?? 0]));
const sum = (counts) => Object.values(counts).reduce((total, each) => total + each, 0);

const host = (t, store, hostId, config = {}, options = {}) =>
  startManager(t, { store, ...config, cluster: { hostId, ...config.cluster } }, options);

onEachSharedStore("a cluster", (newStore) => {
  it("prefers spot hosts within its rules, and moves a lost one's share to on-demand", async (t) => {
    const url = await newStore();
    const rules = { maxSpotWorkers: 3, minOnDemandWorkers: 2 };
    const queue = { workers: { min: 4, max: 8 } };
    const steady = await host(t, url, "steady", { queue, cluster: rules });
    const cheap = await host(t, url, "cheap", { queue, cluster: { ...rules, hostKind: "spot" } });
    const settlesAt = (wanted) =>
      until(async () => JSON.stringify(workersOf(await steady.clusterMetrics())) === JSON.stringify(wanted));
    await settlesAt({ steady: 2, cheap: 2 });
    await cheap.overrideMinWorkers("work", 6);
    await settlesAt({ steady: 3, cheap: 3 });
    await cheap.stop();
    assert.ok(await settlesAt({ steady: 6 }));
  });

  it("asks for more hosts when the wanted workers do not fit, and alerts once", async (t) => {
    const url = await newStore();
    const gate = await startGate(t);
    const alerts = [];
    const ignore = () => {};
    const hear = (_message, fields) => fields?.alert && alerts.push(fields.alert);
    const log = { error: hear, warn: hear, info: hear, debug: ignore, trace: ignore };
    const config = {
      queue: { workers: { max: 7 }, sla: { percentile: 1, minSamples: 1000 } },
      cluster: { hostMaxWorkers: 2 },
    };
    const [first] = [await host(t, url, "a", config, { log }), await host(t, url, "b", config, { log })];
    await first.enqueueMany("work", Array(30).fill({ name: "held", data: { gate: gate.url } }));
    await first.event("ClusterScalingSignalUpdated", (event) => event.desiredHosts === 4 && event.currentHosts === 2);
    await gate.reached(4);
    await until(async () => sum(workersOf(await first.clusterMetrics())) === 4);
    // An earlier decision may have asked for just 4, and a queue's view can be a cycle behind the hosts' counts.
    await until(async () => (await first.queue("work")).decision.limitingFactor === "cluster");
    await until(() => alerts.includes("SlaBreached"));
    gate.open();
    await until(() => alerts.includes("SlaRecovered"));
    assert.equal(alerts.filter((type) => type === "SlaRecovered").length, 1);
  });

  it("runs an exclusive queue one job at a time, while its worker moves between hosts", async (t) => {
    const url = await newStore();
    const gate = await startGate(t);
    const config = { queues: { ledger: "exclusive" } };
    const [first, second] = [await host(t, url, "a", config), await host(t, url, "b", config)];
    await first.enqueueMany("ledger", Array(3).fill({ name: "held", data: { gate: gate.url } }));
    const [running] = await gate.reached();
    const leaving = first.stop();
    await until(async () => workersOf(await second.clusterMetrics(), "ledger").b === 1);
    await finished(second, await second.enqueue("work", "sleep", { seconds: 0.3 }));
    assert.equal(gate.calls.length, 1);
    running.open();
    await leaving;
    await gate.reached(2);
    assert.equal((await second.queue("ledger")).jobs.active, 1);
  });

  it("holds a rate limit over all its hosts", async (t) => {
    const url = await newStore();
    const config = { queue: { workers: { min: 2 }, jobs: { rateLimit: { max: 3, perSeconds: 600 } } } };
    const cluster = { hostMaxWorkers: 1 };
    const [first] = [await host(t, url, "a", { ...config, cluster }), await host(t, url, "b", { ...config, cluster })];
    await until(async () => Object.values(workersOf(await first.clusterMetrics())).join() === "1,1");
    await first.enqueueMany("work", Array(10).fill({ name: "echo" }));
    const { jobs } = await until(async () => {
      const queue = await first.queue("work");
      // The limit already holds the last seven before any job is claimed.
      return queue.heldBy === "rate-limit" && queue.jobs.completed >= 3 && queue.jobs.active === 0 && queue;
    });
    assert.deepEqual([jobs.completed, jobs.waiting], [3, 7]);
  });

  it("goes by the leader's settings where two hosts differ", async (t) => {
    const url = await newStore();
    const leader = await host(t, url, "a", { queue: { workers: { min: 1 } } });
    const follower = await host(t, url, "b", { queue: { workers: { min: 3 } } });
    await leader.event("HostJoined", (event) => event.host === "b");
    assert.equal((await leader.queue("work")).decision.targetWorkers, 1);
    await leader.stop();
    await until(async () => workersOf(await follower.clusterMetrics()).b === 3);
  });

  it("runs a queue that only a newer host knows", async (t) => {
    const url = await newStore();
    const old = await host(t, url, "old");
    await host(t, url, "new", { queues: { added: "background" } });
    const id = await until(() => old.enqueue("added", "echo", 5).catch(() => undefined));
    assert.equal((await finished(old, id, "added")).result, 5);
  });

  it("adds each occurrence of a recurring job once", async (t) => {
    const url = await newStore();
    const config = { recurring: [{ cron: "* * * * * *", timeZone: "UTC", queue: "work", name: "echo" }] };
    const [first, second] = [await host(t, url, "a", config), await host(t, url, "b", config)];
    const completed = async () => (await second.listJobs("work", { state: "completed" })).jobs;
    await until(async () => (await completed()).length >= 2);
    await first.stop();
    const before = (await completed()).length;
    await until(async () => (await completed()).length >= before + 2);
    const seconds = (await completed()).map((job) => Date.parse(job.id.split("@").at(-1)) / 1000).sort();
    assert.deepEqual(
      seconds,
      seconds.map((_, index) => seconds[0] + index),
    );
  });

  it("refuses a second host with one id, by name, and the first goes on", async (t) => {
    const url = await newStore();
    const config = { queue: { workers: { min: 2, max: 2 } } };
    const first = await host(t, url, "web-1", config);
    const message = /the host id "web-1" is in use by process \d+ on .*; give each host its own cluster.hostId/;
    await assert.rejects(host(t, url, "web-1", config), { kind: "conflict", message });
    assert.equal((await finished(first, await first.enqueue("work", "echo", 1))).result, 1);
    assert.deepEqual(workersOf(await storeClient(t, url).clusterMetrics()), { "web-1": 2 });
  });

  it("lets in only one of two hosts that start together with one id", async (t) => {
    const url = await newStore();
    const starts = await Promise.allSettled([host(t, url, "twin"), host(t, url, "twin")]);
    assert.deepEqual(starts.map(({ status }) => status).sort(), ["fulfilled", "rejected"]);
  });

  it("lets a host wait for its id while the one that has it finishes its jobs", async (t) => {
    const [url, gate] = [await newStore(), await startGate(t)];
    const first = await host(t, url, "web-1");
    const id = await first.enqueue("work", "held", { gate: gate.url });
    await gate.reached();
    first.stop();
    await until(async () => (await sharedState(first.store.control).hosts.get("web-1")).draining);
    const log = { ...silentLogger, info: (message) => /waiting to see/.test(message) && gate.open() };
    const second = await host(t, url, "web-1", {}, { log });
    assert.equal((await second.getJob("work", id)).state, "completed");
  });
});

describe("a cluster that uses what only Redis has", needs("redis-server"), () => {
  it("discovers BullMQ's queues, and runs them or only watches", async (t) => {
    const { url, port } = await redisServer(t);
    const connection = { host: "127.0.0.1", port };
    const [mail, secret, theirs] = ["app-mail", "app-secret", "theirs"].map((name) => new Queue(name, { connection }));
    atEnd(t, () => Promise.all([mail, secret, theirs].map((queue) => queue.close())));
    const [job] = await Promise.all([mail, secret, theirs].map((queue) => queue.add("echo", { n: 1 })));
    const discover = { include: ["app-*"], exclude: ["*-secret"], queue: "background" };
    const manager = await host(t, url, "a", {
      discover,
      queues: { theirs: { observe: true, sla: { targetSeconds: 0.2 } } },
    });
    assert.deepEqual((await finished(manager, job.id, "app-mail")).result, { n: 1 });
    assert.deepEqual((await manager.queues()).map(({ name }) => name).sort(), ["app-mail", "theirs", "work"]);

    await manager.event("SlaBreached", (event) => event.queue === "theirs");
    assert.ok((await manager.clusterMetrics()).desiredWorkers >= 1);
    assert.equal(await theirs.getWaitingCount(), 1);
    const worker = new Worker("theirs", async () => "done elsewhere", { connection });
    atEnd(t, () => worker.close(true));
    await manager.event("SlaRecovered", (event) => event.queue === "theirs");
    assert.deepEqual(manager.recorded.ofType("WorkersScaled", "theirs"), []);
  });

  it("asks for no host for workers that run elsewhere", async (t) => {
    const queues = { theirs: { observe: true, workers: { min: 40, max: 40 } } };
    const config = { queues, queue: { workers: { min: 2 } }, cluster: { hostMaxWorkers: 1 } };
    const { desiredHosts, desiredWorkers } = await (await host(t, await redisStore(), "a", config)).clusterMetrics();
    assert.deepEqual({ desiredHosts, desiredWorkers }, { desiredHosts: 2, desiredWorkers: 42 });
  });

  it("gives its followers work again within a lease of FLUSHALL", async (t) => {
    const redis = await redisServer(t);
    const leader = await host(t, redis.url, "a");
    await host(t, redis.url, "b", { queues: { added: { workers: { min: 0 } } } });
    await until(async () => (await leader.clusterMetrics()).hosts.length === 2);
    await redis.call("FLUSHALL");
    const client = storeClient(t, redis.url);
    await until(async () => {
      const { leader, hosts } = await client.clusterMetrics();
      return leader && hosts.length === 2;
    }, 8);
    assert.equal((await finished(client, await client.enqueue("added", "echo", 1), "added")).result, 1);
  });

  it("sends follow-ups and recurring jobs to an observed queue, under any name", async (t) => {
    const recurring = [{ cron: "* * * * * *", queue: "theirs", name: "theirTick" }];
    const manager = await host(t, await redisStore(), "a", { recurring, queues: { theirs: { observe: true } } });
    const id = await manager.enqueue("work", "followWith", { name: "theirJob", options: { queue: "theirs" } });
    assert.equal((await finished(manager, id)).state, "completed");
    const names = async () => new Set((await manager.listJobs("theirs")).jobs.map(({ name }) => name));
    await until(async () => (await names()).size === 2);
    assert.deepEqual(await names(), new Set(["theirJob", "theirTick"]));
  });
});
