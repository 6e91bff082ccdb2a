// The other systems' own workers, under a real manager, judged by their jobs' own ledger.
import assert from "node:assert/strict";
import process from "node:process";
import { describe, it } from "node:test";
import { processTable } from "../../src/runtime/process-table.ts";
import { needs, until } from "../support/basics.ts";
import { atEnd, redisServer, spawnManager, sqliteStore } from "../support/manager.ts";
import { makeApp } from "../support/systems/apps.ts";
import { commandFleet, isAlive } from "./support.ts";

const LIMIT_SECONDS = 90;

const SYSTEMS = {
  laravel: needs("redis-server", "laravel"),
  sidekiq: needs("redis-server", "sidekiq"),
  celery: needs("redis-server", "celery"),
  bullmq: needs("redis-server"),
};

async function appOf(t, type, options = {}) {
  return makeApp(type, { url: (await redisServer(t)).url, ...options });
}

/** A manager in a process of its own, whose workers are its children. */
async function manage(t, app, workers, config = {}) {
  const work = { observe: app.observe, fleet: app.fleet, sla: { targetSeconds: 1 }, workers };
  const manager = spawnManager(t, {
    handlers: undefined,
    scaling: { intervalSeconds: 0.2 },
    queues: { work },
    ...config,
  });
  atEnd(t, () => manager.kill("SIGTERM"));
  await manager.ready;
  const children = () => processTable.all().filter(({ parentPid }) => parentPid === manager.child.pid);
  return Object.assign(manager, {
    workers: () => children().map(({ pid }) => pid),
    warnings: () =>
      manager.logs.filter(({ level }) => level === "warn" || level === "error").map(({ message }) => message),
  });
}

/** Resolves to each job's one run, and fails if any job was started twice or is never finished. */
async function finishedOnce(app) {
  await until(() => app.ledger().every(({ runs }) => runs.at(-1)?.endedAtMs), LIMIT_SECONDS);
  assert.deepEqual(
    app.ledger().filter(({ runs }) => runs.length !== 1),
    [],
  );
  return app.ledger().map(({ runs }) => runs[0]);
}

const running = (app) => app.ledger().flatMap(({ runs }) => runs.filter(({ endedAtMs }) => !endedAtMs));
const jobs = (count, job) => Array.from({ length: count }, () => job);

for (const [type, options] of Object.entries(SYSTEMS)) {
  describe(`${type} workers`, options, () => {
    it("go from zero up and back under a burst, and a job for later wakes them", async (t) => {
      const concurrency = type === "laravel" ? 1 : 2;
      const app = await appOf(t, type, { concurrency });
      const manager = await manage(t, app, { min: 0, max: 3, concurrency });
      assert.deepEqual(manager.workers(), []);

      // The long job is still running when the others are done and the workers are cut back.
      await app.push([...jobs(10 * concurrency, { seconds: 0.6 }), { seconds: 3 }]);
      const pids = new Set((await finishedOnce(app)).map(({ pid }) => pid));
      assert.ok(pids.size > 1);
      await until(() => manager.workers().length === 0 && ![...pids].some(isAlive), LIMIT_SECONDS);

      await app.push([{ seconds: 0.1, delaySeconds: 3 }]);
      await finishedOnce(app);
      await until(() => manager.workers().length === 0, LIMIT_SECONDS);
      assert.deepEqual(
        manager.warnings().filter((warning) => /^(a worker|TERM would|cannot)/.test(warning)),
        [],
      );
    });

    it("finish their jobs, and take no more, when they are stopped while busy", async (t) => {
      const app = await appOf(t, type);
      // Sidekiq cuts a job off this long after TERM, and puts it back.
      const command = [...app.fleet.command, ...(type === "sidekiq" ? ["--timeout", "1"] : [])];
      const fleet = await commandFleet(t, { ...app.fleet, command }, { queue: { observe: app.observe } });
      await app.push([{ seconds: 4 }, { seconds: 0 }]);
      await fleet.resize(1);
      await until(() => running(app).length > 0, LIMIT_SECONDS);
      await fleet.resize(0);
      await fleet.settled(0);
      const [first, second] = app.ledger();
      assert.ok(first.runs[0].endedAtMs - first.runs[0].startedAtMs > 3900);
      assert.deepEqual([first.runs.length, second.runs.length, fleet.warnings()], [1, 0, []]);
    });
  });
}

describe("queue:work", SYSTEMS.laravel, () => {
  async function laravelFleet(t, change, queue = {}) {
    const app = await appOf(t, "laravel");
    const config = { ...app.fleet, command: change(app.fleet.command) };
    return { app, fleet: await commandFleet(t, config, { queue: { observe: app.observe, ...queue } }) };
  }

  it("is stopped idle ones first, by what it prints", async (t) => {
    const { app, fleet } = await laravelFleet(t, (command) => command);
    await app.push([{ seconds: 3 }]);
    await fleet.resize(1);
    const [{ pid }] = await until(() => running(app).length > 0 && running(app));
    await fleet.resize(3);
    await fleet.settled(3);
    const wasBusy = running(app).length > 0;
    await fleet.resize(1);
    await finishedOnce(app);
    await fleet.settled(1);
    assert.ok(isAlive(pid) || !wasBusy);
  });

  it("is replaced with no warning when it exits on --max-jobs or --memory", async (t) => {
    for (const option of ["--max-jobs=1", "--memory=1"]) {
      const { app, fleet } = await laravelFleet(t, (command) => [...command, option]);
      await app.push(jobs(4, {}));
      await fleet.resize(1);
      assert.equal(new Set((await finishedOnce(app)).map(({ pid }) => pid)).size, 4);
      assert.deepEqual([(await fleet.count()).troubles, fleet.warnings()], [[], []]);
      await fleet.close(new AbortController().signal);
    }
  });

  it("is in no crash loop when jobs time out on their last try", async (t) => {
    const { app, fleet } = await laravelFleet(t, (command) => [...command, "--timeout=1", "--tries=1"]);
    await app.push(jobs(3, { seconds: 80 }));
    await fleet.resize(1);
    await until(() => fleet.warnings().filter((warning) => warning.includes("SIGKILL")).length >= 3, LIMIT_SECONDS);
    assert.deepEqual((await fleet.count()).troubles, []);
  });

  it("gets TERM only between jobs where PHP has no pcntl", async (t) => {
    // Laravel asks this function whether it can take signals.
    const without =
      'namespace Illuminate\\Queue { function extension_loaded($name) { return false; } } namespace { require "artisan"; }';
    const { app, fleet } = await laravelFleet(t, ([php, , ...rest]) => [php, "-r", without, "--", ...rest]);
    await app.push([{ seconds: 2 }]);
    await fleet.resize(1);
    await until(() => running(app).length > 0);
    await until(() => fleet.logs.some(({ message }) => /Processing|RUNNING/.test(message)));
    await fleet.resize(0);
    await fleet.settled(0);
    assert.deepEqual(running(app), []);
    assert.match(fleet.warnings()[0], /install PHP's pcntl extension/);
  });

  it("works on through a kill -9 of the manager, and the next one takes it over", async (t) => {
    const app = await appOf(t, "laravel");
    const store = sqliteStore();
    const first = await manage(t, app, { min: 2, max: 2 }, { store });
    await app.push(jobs(6, { seconds: 0.7 }));
    await until(() => running(app).length === 2);
    const pids = first.workers();
    atEnd(t, () => pids.filter((pid) => pid > 1 && isAlive(pid)).map((pid) => process.kill(pid, "SIGKILL")));
    await first.kill("SIGKILL");
    await finishedOnce(app);

    const second = await manage(t, app, { min: 2, max: 2 }, { store });
    await app.push(jobs(4, { seconds: 0.5 }));
    assert.deepEqual(new Set((await finishedOnce(app)).map(({ pid }) => pid)), new Set(pids));
    assert.deepEqual(second.workers(), []);
    assert.ok(second.logs.some(({ message, pid }) => /Processed|DONE/.test(message) && pids.includes(pid)));
    assert.equal(await second.kill("SIGTERM"), 0);
    assert.deepEqual(pids.filter(isAlive), []);
  });
});
