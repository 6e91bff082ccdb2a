import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { folder, until } from "../support/basics.ts";
import { startGate } from "../support/gate.ts";
import { finished, onEachStore, spawnManager, sqliteStore, storeClient } from "../support/manager.ts";

const brief = (job) => [job.state, job.attempts, job.stalls];

onEachStore("a manager's process", (newStore) => {
  it("completes every accepted job after kill -9 in the middle of a backlog", async (t) => {
    const config = { store: await newStore(t), queue: { jobs: { leaseSeconds: 2 } }, cluster: { leaseSeconds: 2 } };
    const [first, gate] = await Promise.all([spawnManager(t, config).ready, startGate(t)]);
    await first.client.enqueueMany("work", Array(60).fill({ name: "held", data: { gate: gate.url, followUp: true } }));
    for (const call of await gate.reached(2)) call.open();
    await gate.reached(4);
    await first.kill();
    gate.open();
    const { client } = await spawnManager(t, config).ready;
    await until(async () => (await client.queue("work")).jobs.completed === 120);
    const { jobs } = await client.listJobs("work", { name: "echo", limit: 200 });
    assert.equal(new Set(jobs.map((job) => job.data.from)).size, 60);
    assert.deepEqual((await client.queue("work")).jobs, {
      delayed: 0,
      waiting: 0,
      active: 0,
      completed: 120,
      failed: 0,
    });
  });

  it("on SIGTERM claims no more, lets jobs finish, those of retiring workers too, and exits 0", async (t) => {
    const store = await newStore(t);
    const [run, gate] = await Promise.all([
      spawnManager(t, { store, queue: { workers: { max: 2 } } }).ready,
      startGate(t),
    ]);
    const ids = await run.client.enqueueMany("work", Array(3).fill({ name: "held", data: { gate: gate.url } }));
    await gate.reached(2);
    await run.client.override("work", { maxWorkers: 1 });
    await run.logged(/^2 → 1 worker/);
    run.signal("SIGTERM");
    await run.logged(/^stopping/);
    assert.equal((await fetch(`${run.url}/readyz`)).status, 503);
    gate.open();
    assert.equal(await run.exited, 0);
    const client = storeClient(t, store);
    const states = await Promise.all(ids.map(async (id) => (await client.getJob("work", id)).state));
    assert.deepEqual(states, ["completed", "completed", "waiting"]);
  });

  it("hands back jobs that outlast workers.shutdownSeconds, and they lose no try", async (t) => {
    const store = await newStore(t);
    const queue = { workers: { shutdownSeconds: 0.1 }, jobs: { abortGraceSeconds: 0.1 } };
    const [run, gate] = await Promise.all([spawnManager(t, { store, queue }).ready, startGate(t)]);
    const data = { gate: gate.url, followUp: true };
    await run.client.enqueueMany("work", [
      { name: "held", data },
      { name: "stubborn", data },
    ]);
    await gate.reached(2);
    assert.equal(await run.kill("SIGINT"), 0);
    const { jobs } = await storeClient(t, store).listJobs("work");
    assert.deepEqual(jobs.map(brief), Array(2).fill(["waiting", 0, 0]));
  });

  it("hurries on a second signal", async (t) => {
    const store = await newStore(t);
    const [run, gate] = await Promise.all([
      spawnManager(t, { store, queue: { workers: { shutdownSeconds: 3600 } } }).ready,
      startGate(t),
    ]);
    const id = await run.client.enqueue("work", "held", { gate: gate.url });
    await gate.reached();
    await until(() => !run.signal("SIGTERM") || run.logs.some(({ message }) => message.startsWith("hurrying")));
    assert.equal(await run.exited, 0);
    assert.deepEqual(brief(await storeClient(t, store).getJob("work", id)), ["waiting", 0, 0]);
  });

  it("keeps a pause, an override and settings across a restart, from the first claim", async (t) => {
    const config = { store: await newStore(t), queues: { other: { workers: { min: 0 } } } };
    const first = await spawnManager(t, config).ready;
    await first.client.pause("other");
    await first.client.overrideMinWorkers("work", 2);
    await first.client.setOptions("work", { tries: 1 });
    await first.kill("SIGTERM");
    const client = storeClient(t, config.store);
    const [paused, flaky] = [
      await client.enqueue("other", "echo"),
      await client.enqueue("work", "flaky", { failures: 1 }),
    ];
    const second = await spawnManager(t, config).ready;
    assert.deepEqual(brief(await finished(client, flaky)), ["failed", 1, 0]);
    await second.logged(/^0 → 2 workers/);
    assert.equal((await client.getJob("other", paused)).state, "waiting");
  });

  it("in a dry run decides and explains beside a live manager, and changes nothing", async (t) => {
    const store = await newStore(t);
    const live = await spawnManager(t, { store, queue: { workers: { max: 0 } } }).ready;
    const id = await live.client.enqueue("work", "echo");
    const port = Number(new URL(live.url).port);
    const dry = await spawnManager(t, { store, server: { port } }, ["--dry-run"]).ready;
    await dry.logged(/^would run [1-4] worker/);
    await assert.rejects(
      fetch(`${dry.url}/v1/queues/work/pause`, { method: "POST" }).then((reply) => reply.ok || Promise.reject()),
    );
    assert.equal(await dry.kill("SIGTERM"), 0);
    assert.deepEqual(brief(await live.client.getJob("work", id)), ["waiting", 0, 0]);
    assert.deepEqual(
      (await live.client.clusterMetrics()).hosts.map((host) => host.id),
      [live.id],
    );
    assert.equal((await live.client.events({ type: "ManagerStarted" })).events.length, 1);
  });
});

describe("millrace start", () => {
  it("refuses a second manager on one file by name, unless it replaces the first", async (t) => {
    const store = sqliteStore();
    const [first, gate] = await Promise.all([spawnManager(t, { store }).ready, startGate(t)]);
    const id = await first.client.enqueue("work", "held", { gate: gate.url });
    await gate.reached();
    const config = { store, server: { port: Number(new URL(first.url).port) } };
    const refused = spawnManager(t, config);
    assert.equal(await refused.exited, 1);
    assert.match(
      refused.stderr,
      new RegExp(`in use by the manager ${first.id} \\(process ${first.child.pid} .*--replace\n$`),
    );

    const second = spawnManager(t, config, ["--replace"]);
    await first.logged(/^stopping, as .* replaces it/);
    gate.open();
    assert.equal(await first.exited, 0);
    const { client } = await second.ready;
    assert.deepEqual(brief(await client.getJob("work", id)), ["completed", 1, 0]);
    assert.equal((await finished(client, await client.enqueue("work", "echo", 1))).result, 1);
  });

  it("runs only the queues it is told to, and says why the others wait", async (t) => {
    const { client } = await spawnManager(t, { queues: { other: "balanced" } }, ["--queues", "work"]).ready;
    const waiting = await client.enqueue("other", "echo");
    assert.equal((await finished(client, await client.enqueue("work", "echo"))).state, "completed");
    assert.equal((await client.getJob("other", waiting)).state, "waiting");
    assert.equal((await client.queue("other")).decision.reason, "No host runs this queue.");
  });

  it("logs each new decision with -v, and every cycle's steps with -vv, and never the token", async (t) => {
    const config = { server: { token: "s3cret-token" } };
    const [once, twice] = await Promise.all(["-v", "-vv"].map((flag) => spawnManager(t, config, [flag]).ready));
    const decisions = (run) => run.logs.filter((entry) => entry.limitingFactor);
    await until(() => decisions(twice).length > 3 && decisions(once).length > 0);
    assert.deepEqual(
      decisions(once).map(({ queue, targetWorkers, steps }) => [queue, targetWorkers, steps]),
      [["work", 0, undefined]],
    );
    assert.ok(decisions(twice).every(({ steps, reason }) => steps[0].reason === reason));
    assert.doesNotMatch(JSON.stringify([once.logs, twice.logs]), /s3cret/);
  });

  it("logs and records who paused, retried or restarted, also straight on the store", async (t) => {
    const store = sqliteStore();
    const run = await spawnManager(t, { store }).ready;
    const client = storeClient(t, store);
    await finished(client, await client.enqueue("work", "giveUp"));
    await client.pause("work");
    await client.retryJobs("work");
    await client.restart();
    assert.equal((await run.logged(/^client paused it$/)).queue, "work");
    await run.logged(/^client retried 1 job$/);
    const { events } = await client.events({ type: "OperatorActed" });
    assert.deepEqual(
      events.map(({ action }) => action),
      ["restart", "retry", "pause"],
    );
  });

  it("says in one line what is wrong with its input", async (t) => {
    const notOurs = join(folder({ "notes.db": "shopping list: eggs, milk, and a database" }), "notes.db");
    const { url } = await spawnManager(t).ready;
    const cases = [
      [
        { queue: { workers: { min: 12, max: 10 } } },
        [],
        2,
        /millrace\.config\.json: queues\.work\.workers\.min \(12\) is above max \(10\)/,
      ],
      [{ handlers: "./nowhere.ts" }, [], 2, /millrace\.config\.json: handlers: there is no file .*nowhere\.ts/],
      [{}, ["--queues", "wrok"], 2, /no queue "wrok" to run; did you mean "work"/],
      [{ server: { port: Number(new URL(url).port) } }, [], 1, /port \d+ on 127\.0\.0\.1 is in use/],
      [{ store: `sqlite:${notOurs}` }, [], undefined, /notes\.db/],
    ];
    for (const [config, args, code, message] of cases) {
      const run = spawnManager(t, config, args);
      if (code) assert.equal(await run.exited, code);
      else assert.notEqual(await run.exited, 0);
      assert.match(run.stderr, message);
      assert.equal(run.stderr.trim().split("\n").length, 1);
    }
    assert.equal(readFileSync(notOurs, "utf8"), "shopping list: eggs, milk, and a database");
  });
});
