import assert from "node:assert/strict";
import { it } from "node:test";
import { until } from "../support/basics.ts";
import { startGate } from "../support/gate.ts";
import { finished, onEachStore, startManager, storeClient } from "../support/manager.ts";

onEachStore("a manager's jobs", (newStore) => {
  const start = async (t, config = {}) => startManager(t, { store: await newStore(t), ...config });

  it("runs a job from zero workers without waiting for the interval", async (t) => {
    const manager = await start(t, { scaling: { intervalSeconds: 3600 } });
    const job = await finished(manager, await manager.enqueue("work", "echo", { text: "héllo" }));
    assert.deepEqual([job.state, job.result, job.attempts, job.error], ["completed", { text: "héllo" }, 1, null]);
    assert.ok(job.enqueuedAt <= job.startedAt && job.startedAt <= job.finishedAt);
  });

  it("wakes a queue with no workers when a delayed job comes due", async (t) => {
    const manager = await start(t, { scaling: { intervalSeconds: 3600 } });
    const job = await finished(manager, await manager.enqueue("work", "echo", 1, { delaySeconds: 0.3 }));
    assert.ok(Date.parse(job.startedAt) - Date.parse(job.enqueuedAt) >= 299);
  });

  it("scales up for a backlog and back to zero, and interrupts no job on the way", async (t) => {
    const [manager, gate] = await Promise.all([start(t), startGate(t)]);
    const ids = await manager.enqueueMany("work", Array(6).fill({ name: "held", data: { gate: gate.url } }));
    const calls = await gate.reached(4);
    assert.equal(new Set(calls.map((call) => call.thread)).size, 4);
    await manager.override("work", { maxWorkers: 1 });
    await manager.event("WorkersScaled", (event) => event.newCount === 1 && event.direction === "down");
    gate.open();
    for (const id of ids)
      assert.deepEqual(await finished(manager, id).then((job) => [job.attempts, job.stalls]), [1, 0]);
    await until(async () => (await manager.queue("work")).workers.current === 0);
  });

  it("runs jobs with no priority first, then by priority, and a group's first source first", async (t) => {
    const gate = await startGate(t);
    const manager = await start(t, { queues: { group: { sources: ["sms", "mail"], workers: { min: 0, max: 1 } } } });
    await manager.pause("group");
    const add = (queue, id, priority) => manager.enqueue(queue, "note", { gate: gate.url }, { id, priority });
    for (const job of [
      ["mail", "d"],
      ["sms", "c", 7],
      ["sms", "b", 2],
      ["sms", "a"],
    ])
      await add(...job);
    await manager.resume("group");
    assert.deepEqual(
      (await gate.reached(4)).map((call) => call.id),
      ["a", "b", "c", "d"],
    );
  });

  it("runs as many jobs in one thread as workers.concurrency allows", async (t) => {
    const [manager, gate] = await Promise.all([
      start(t, { queue: { workers: { max: 1, concurrency: 3 } } }),
      startGate(t),
    ]);
    await manager.enqueueMany("work", Array(5).fill({ name: "held", data: { gate: gate.url } }));
    assert.equal(new Set((await gate.reached(3)).map((call) => call.thread)).size, 1);
    assert.deepEqual(await manager.queue("work").then(({ jobs }) => [jobs.active, jobs.waiting]), [3, 2]);
  });

  it("keeps the error of a job that has used its tries, by queue, name or job", async (t) => {
    const manager = await start(t, { queue: { jobs: { tries: 5, byName: { flaky: { tries: 2 } } } } });
    const byName = await finished(manager, await manager.enqueue("work", "flaky", { failures: 9 }));
    assert.deepEqual([byName.state, byName.attempts, byName.error], ["failed", 2, "attempt 2 went wrong"]);
    assert.match(byName.stack, /handlers\.ts/);
    const byJob = await finished(manager, await manager.enqueue("work", "flaky", { failures: 9 }, { tries: 3 }));
    assert.equal(byJob.attempts, 3);
    assert.equal((await manager.event("JobFailed", (event) => event.jobId === byJob.id)).attempts, 3);
  });

  it("ends a job at once when its handler says so", async (t) => {
    const manager = await start(t);
    const job = await finished(manager, await manager.enqueue("work", "giveUp"));
    assert.deepEqual([job.state, job.attempts, job.error], ["failed", 1, "no such customer"]);
  });

  it("uses no try for retryAfter, and holds the whole queue if asked", async (t) => {
    const [manager, gate] = await Promise.all([
      start(t, { queue: { workers: { max: 1 }, jobs: { tries: 1 } } }),
      startGate(t),
    ]);
    const [first, second] = await manager.enqueueMany("work", [
      { name: "backOff", data: { gate: gate.url, seconds: 0.8, holdQueue: true } },
      { name: "echo" },
    ]);
    const [deferred, next] = [await finished(manager, first), await finished(manager, second)];
    assert.deepEqual([deferred.state, deferred.result], ["completed", 1]);
    assert.ok(Date.parse(next.startedAt) - Date.parse(next.enqueuedAt) >= 800);
  });

  it("shows progress, and gives the next attempt the checkpoint", async (t) => {
    const [manager, gate] = await Promise.all([start(t), startGate(t)]);
    const id = await manager.enqueue("work", "resumable", { gate: gate.url });
    await until(async () => (await manager.getJob("work", id)).progress?.done === 50);
    gate.open();
    assert.deepEqual((await finished(manager, id)).result, { resumedFrom: { row: 50 } });
  });

  it("cancels a running job through its signal, from another process's client too", async (t) => {
    const store = await newStore(t);
    const [manager, gate] = await Promise.all([
      startManager(t, { store, queue: { jobs: { leaseSeconds: 3600 } } }),
      startGate(t),
    ]);
    const id = await manager.enqueue("work", "held", { gate: gate.url, followUp: true });
    await gate.reached();
    await storeClient(t, store).cancelJob("work", id);
    assert.deepEqual(await finished(manager, id).then((job) => [job.state, job.error]), ["failed", "cancelled"]);
    assert.equal((await manager.listJobs("work")).jobs.length, 1);
  });

  it("keeps the lease of a job that outlasts it", async (t) => {
    const manager = await start(t, { queue: { jobs: { leaseSeconds: 1 } } });
    const job = await finished(manager, await manager.enqueue("work", "sleep", { seconds: 2.5 }));
    assert.deepEqual([job.state, job.stalls], ["completed", 0]);
  });

  it("gives a paused queue no workers and no breach, whatever its minimum", async (t) => {
    const manager = await start(t, { queue: { workers: { min: 2 }, sla: { targetSeconds: 0.05 } } });
    await manager.pause("work");
    const id = await manager.enqueue("work", "echo");
    await until(
      () =>
        manager.recorded.ofType("ScalingDecisionMade").filter((e) => e.decision.limitingFactor === "paused").length > 5,
    );
    await until(async () => (await manager.queue("work")).workers.current === 0);
    assert.equal((await manager.getJob("work", id)).state, "waiting");
    assert.deepEqual(manager.recorded.ofType("SlaBreached"), []);
  });

  it("starts no more jobs than the rate limit allows, and raises no breach for the rest", async (t) => {
    const queue = {
      workers: { min: 1, concurrency: 10 },
      sla: { targetSeconds: 1 },
      jobs: { rateLimit: { max: 3, perSeconds: 0.6 } },
    };
    const manager = await start(t, { queue });
    await finished(manager, await manager.enqueue("work", "echo"));
    // That job waited for the first worker to start, and on a busy machine may have missed the target.
    const seen = (type) => manager.recorded.ofType(type).length;
    const decisions = seen("ScalingDecisionMade");
    await until(() => seen("ScalingDecisionMade") > decisions + 1 && seen("SlaBreached") === seen("SlaRecovered"));
    const earlier = seen("SlaBreached");
    const ids = await manager.enqueueMany("work", Array(11).fill({ name: "echo" }));
    const jobs = await Promise.all(ids.map((id) => finished(manager, id)));
    const last = Math.max(...jobs.map((job) => Date.parse(job.startedAt)));
    assert.ok(last - Date.parse(jobs[0].enqueuedAt) >= 1750);
    assert.deepEqual(manager.recorded.ofType("SlaBreached").slice(earlier), []);
  });

  it("goes on scaling while its policies take longer than the leader's lease", async (t) => {
    const policies = [{ name: "stuck", beforeScaling: () => new Promise(() => {}) }];
    const manager = await start(t, { policies, scaling: { policyTimeoutSeconds: 1.5 }, cluster: { leaseSeconds: 1 } });
    assert.equal((await finished(manager, await manager.enqueue("work", "echo", 1))).result, 1);
  });

  it("lets handlers read settings as they change", async (t) => {
    const manager = await start(t, { queue: { workers: { min: 1, max: 1 } } });
    const read = async () =>
      (await finished(manager, await manager.enqueue("work", "readSetting", { key: "region" }))).result;
    assert.equal(await read(), "unset");
    await manager.setOptions("work", { region: "eu", max_workers: 3, min_workers: 3 });
    await manager.event("WorkersScaled", (event) => event.newCount === 3);
    assert.equal(await read(), "eu");
  });

  it("drains a fast stream, claimed ahead, with each job run once", async (t) => {
    const manager = await start(t, { queue: { workers: { min: 1, max: 2, concurrency: 20 } } });
    await manager.enqueueMany(
      "work",
      Array.from({ length: 4000 }, (_, data) => ({ name: "echo", data })),
    );
    await until(async () => (await manager.queue("work")).jobs.completed === 4000);
    await until(async () => (await manager.queue("work")).figures.totals.completed >= 4000);
    assert.equal((await manager.queue("work")).figures.totals.started, 4000);
  });

  it("gives back what it claimed ahead when a slow job takes the only slot", async (t) => {
    const [manager, gate] = await Promise.all([start(t, { queue: { workers: { min: 1, max: 1 } } }), startGate(t)]);
    const quick = Array(1500).fill({ name: "echo" });
    await manager.enqueueMany("work", [...quick, { name: "held", data: { gate: gate.url } }, ...quick]);
    await gate.reached();
    await until(async () => (await manager.queue("work")).jobs.waiting === 1500);
    const { jobs } = await manager.listJobs("work", { state: "waiting" });
    assert.deepEqual(
      new Set(jobs.map((job) => `${job.attempts} ${job.stalls} ${job.startedAt}`)),
      new Set(["0 0 null"]),
    );
  });
});
