// What every reader must do, against each system's own producer and workers. On Redis the reader's user cannot write.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, afterEach, before, describe, it } from "node:test";
import { setTimeout } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { needs, queueConfig, ROOT, until } from "../support/basics.ts";
import { makeApp } from "../support/systems/apps.ts";
import { assertNear, closeReaders, countsOf, mean, open, startGuardedRedis, sum, totalsOf } from "./support.ts";

const LONG = { timeout: 90_000 };
const LOOK_MS = 250;

/** `crash` has the options under which a dead worker's job soon comes back. Sidekiq loses such a job. */
const SUBJECTS = [
  {
    title: "Laravel on Redis",
    type: "laravel",
    programs: needs("redis-server", "laravel"),
    crash: { retryAfterSeconds: 2 },
  },
  { title: "Sidekiq", type: "sidekiq", programs: needs("redis-server", "sidekiq"), concurrency: 2 },
  {
    title: "Celery",
    type: "celery",
    programs: needs("redis-server", "celery"),
    concurrency: 2,
    crash: { acksLate: true },
  },
  { title: "BullMQ", type: "bullmq", programs: needs("redis-server"), concurrency: 2, crash: {} },
  {
    title: "the recipe for Laravel's database queue",
    type: "laravel",
    programs: needs("laravel"),
    driver: "database",
    crash: { retryAfterSeconds: 2 },
  },
];

/** The `observe` of the config in the docs. */
async function recipeFor(app, retryAfterSeconds = 90) {
  const [, code] = /```ts config\n(.*?)```/s.exec(readFileSync(join(ROOT, "docs/reference/readers.md"), "utf8"));
  const file = join(app.dir, "millrace.config.mts");
  writeFileSync(file, code.replace("RETRY_AFTER = 90", `RETRY_AFTER = ${retryAfterSeconds}`));
  return (await import(pathToFileURL(file).href)).default.queues.default.observe;
}

/** Reads as a manager would, a cycle at a time, until a reading passes the test. */
async function follow(read, isDone) {
  const readings = [];
  await until(async () => {
    readings.push(await read());
    return isDone(readings.at(-1), readings) || setTimeout(LOOK_MS, false);
  });
  return readings;
}

for (const { title, type, programs, driver, concurrency = 1, crash } of SUBJECTS) {
  describe(`the reader of ${title}`, programs, () => {
    const isOnRedis = driver === undefined;
    const queue = queueConfig("here", { sla: { targetSeconds: 2 }, workers: { concurrency } });
    const workers = [];
    let redis = null;

    before(async () => {
      if (isOnRedis) redis = await startGuardedRedis();
    });
    afterEach(async () => {
      await closeReaders();
      await Promise.all(workers.splice(0).map((worker) => worker.kill()));
      await redis?.call("FLUSHALL");
    });
    after(() => redis?.stop());

    async function setUp(options = {}, observe = {}) {
      const app = await makeApp(type, { url: redis?.url, driver, concurrency, ...options });
      const config = isOnRedis
        ? { ...app.observe, url: redis.readerUrl, ...observe }
        : await recipeFor(app, options.retryAfterSeconds);
      const reader = await open(config);
      const startWorker = () => workers[workers.push(app.startWorker()) - 1];
      return { app, config, reader, read: () => reader.read(queue), startWorker };
    }

    it("counts jobs as they arrive, ages them, and changes nothing", LONG, async () => {
      const { app, reader, read } = await setUp();
      const empty = await read();
      assert.deepEqual([countsOf(empty), empty.doubt], [{ delayed: 0, waiting: 0, active: 0 }, undefined]);
      const emptyAtMs = Date.now();
      await app.push([{}, {}, {}]);
      const pushedAtMs = Date.now();
      const changes = async () => /rdb_changes_since_last_save:\d+/.exec(await redis?.call("INFO"))?.[0];
      const changesBefore = await changes();
      const first = await read();
      assert.deepEqual([first.snapshot.startable, first.snapshot.arrivals - empty.snapshot.arrivals], [3, 3]);

      const leastSeconds = () => (Date.now() - pushedAtMs) / 1000 - LOOK_MS / 1000 - 1;
      const { snapshot } = (await follow(read, () => leastSeconds() > 0)).at(-1);
      const waits = snapshot.oldestWaitsSeconds;
      assert.deepEqual([waits.length, snapshot.arrivals], [3, first.snapshot.arrivals]);
      assert.deepEqual(
        waits,
        waits.toSorted((a, b) => b - a),
      );
      assert.ok(waits[0] >= 1 && waits[0] <= (Date.now() - emptyAtMs) / 1000 + 1, `${waits}`);
      assert.deepEqual(await reader.check(), []);
      assert.equal(await changes(), changesBefore);
    });

    it("shows a job for later as waiting once it is due, though no worker is there to move it", LONG, async () => {
      const { app, read, startWorker } = await setUp();
      const empty = await read();
      await app.push([{ delaySeconds: 600 }, { delaySeconds: 2 }]);
      const readings = await follow(read, ({ snapshot }) => snapshot.startable > 0);
      const { readyAtMs } = app.ledger()[1];
      assert.ok(Date.now() >= readyAtMs - 1000);
      assert.equal(readings.at(-1).snapshot.startable, 1);
      if (isOnRedis) {
        const { upcoming } = readings.at(-1).snapshot;
        assert.deepEqual([countsOf(readings.at(-1)).delayed, upcoming.length, upcoming[0].count], [1, 1, 1]);
        assert.ok(upcoming[0].inSeconds > 500 && upcoming[0].inSeconds < 600, `${upcoming[0].inSeconds}`);
      }

      startWorker();
      const rest = await follow(read, ({ snapshot }) => app.ledger()[1].runs[0]?.endedAtMs && snapshot.startable === 0);
      const { arrivals, started } = totalsOf([empty, ...readings, ...rest, await read()]);
      assert.deepEqual({ arrivals, started }, { arrivals: 1, started: 1 });
    });

    it("agrees with the jobs' own ledger on arrivals, starts, waits and job times", LONG, async () => {
      const { app, read, startWorker } = await setUp();
      const readings = [await read()];
      // More comes than the workers can do, so every job waits. Job times run from 0.1 to 0.7 s.
      const jobs = Array.from({ length: 48 }, (_, at) => ({
        atSeconds: at < 12 ? 0 : (at - 12) / 12,
        seconds: 0.1 + ((at * 5) % 7) / 10,
      }));
      const pushed = app.push(jobs);
      readings.push(...(await follow(read, ({ snapshot }) => snapshot.startable >= 12)));
      for (let slots = 0; slots < 4; slots += concurrency) startWorker();
      const hasEnded = () => app.ledger().filter(({ runs }) => runs[0]?.endedAtMs).length === jobs.length;
      // Celery's count of ended tasks comes with the next heartbeat.
      const isCounted = (all) => type !== "celery" || totalsOf(all).completed >= jobs.length - 2;
      readings.push(...(await follow(read, (_, all) => hasEnded() && isCounted(all))), await read());
      await pushed;

      const ledger = app.ledger();
      const totals = totalsOf(readings);
      // Only counts are known of the database queue, and its times are whole seconds.
      const slack = isOnRedis ? 3 : jobs.length / 2;
      assertNear(totals.arrivals, jobs.length, slack, "arrivals");
      assertNear(totals.started, jobs.length, slack, "starts");
      const jobSeconds = mean(ledger.map(({ runs: [run] }) => (run.endedAtMs - run.startedAtMs) / 1000));
      const workSeconds = jobSeconds * jobs.length;
      // A reader also sees the time that a worker takes to fetch and delete a job, which the ledger leaves out.
      const runs = ledger.map(({ runs: [run] }) => run);
      const spanMs = Math.max(...runs.map((run) => run.endedAtMs)) - Math.min(...runs.map((run) => run.startedAtMs));
      const mostSeconds = Math.max(workSeconds * 1.35, (4 * spanMs) / 1000);
      const seenSeconds = mean(totals.jobsSeconds) * totals.started;
      assert.ok(
        seenSeconds >= workSeconds * 0.65 && seenSeconds <= mostSeconds,
        `${seenSeconds} s of work were seen, for ${workSeconds} s in the ledger and ${mostSeconds} s at most`,
      );
      // A Celery worker holds a task for about one job's time before it starts it.
      const waitSeconds = mean(ledger.map(({ readyAtMs, runs: [run] }) => (run.startedAtMs - readyAtMs) / 1000));
      assertNear(mean(totals.waitsSeconds), waitSeconds, 0.8 + waitSeconds / 4, "the mean wait");
    });

    it("shows a long job as running, with its age and its worker", LONG, async () => {
      const { app, read, startWorker } = await setUp();
      await read();
      await app.push([{ seconds: 80 }]);
      await read();
      const { pid } = startWorker();
      const namesWorkers = type !== "laravel";
      const isShown = ({ runningAges, workers = [] }) =>
        runningAges[0]?.ageSeconds >= 1 && (!namesWorkers || workers[0]?.runningJobs > 0) && app.ledger()[0].runs[0];
      const reading = (await follow(read, isShown)).at(-1);
      assert.deepEqual(countsOf(reading), { delayed: 0, waiting: 0, active: 1 });
      assert.equal(sum(reading.runningAges.map(({ count }) => count)), 1);
      // Sidekiq may show a job only at the next heartbeat, 5 s after its start.
      const slackSeconds = type === "sidekiq" ? 7 : 2;
      const ageSeconds = (Date.now() - app.ledger()[0].runs[0].startedAtMs) / 1000;
      assertNear(reading.runningAges[0].ageSeconds, ageSeconds, slackSeconds, "its age");
      const seen = reading.workers?.map((worker) => [worker.pid, worker.runningJobs]);
      assert.deepEqual(seen, namesWorkers ? [[pid, 1]] : undefined);
    });

    if (crash) {
      it("asks for a worker for the job of one that has died", LONG, async () => {
        const { app, config, startWorker } = await setUp(crash, type === "celery" && { visibilityTimeoutSeconds: 1 });
        await app.push([{ seconds: 80 }]);
        const worker = startWorker();
        await until(() => app.ledger()[0].runs[0]);
        await worker.kill();
        const reader = await open(config);
        // BullMQ keeps it active until a worker finds its lock gone.
        const state = type === "bullmq" ? "active" : "waiting";
        const readings = await follow(
          () => reader.read(queue, 0),
          (reading) => countsOf(reading)[state] > 0,
        );
        assert.deepEqual(countsOf(readings.at(-1)), { delayed: 0, waiting: 0, active: 0, [state]: 1 });
      });
    }

    if (isOnRedis) {
      it("names the keys that it finds when the prefix, the database or the name is wrong", LONG, async () => {
        const { app, config, reader: right } = await setUp();
        await app.push([{}, {}]);
        await right.close();
        const prefixAdvice = config.prefix
          ? `set queues.here.observe.prefix to "${config.prefix}"`
          : "remove queues.here.observe.prefix";
        for (const [mistake, advice] of [
          [{ prefix: "other" }, prefixAdvice],
          [{ url: `${config.url}/3` }, "end queues.here.observe.url with /0"],
          [{ queue: "mail" }, `set queues.here.observe.queue to "${config.queue}"`],
        ]) {
          const reader = await open({ ...config, ...mistake });
          await reader.read();
          reader.skip(5);
          const { doubt, snapshot } = await reader.read();
          assert.equal(snapshot.startable, 0);
          assert.match(
            doubt.cause,
            new RegExp(`has never been seen in Redis .* "\\S*${config.queue}\\S*".* \\(2 jobs waiting\\)$`),
          );
          assert.ok(doubt.advice.includes(advice), doubt.advice);
          assert.deepEqual(await reader.check(), [doubt]);
        }
      });
    }
  });
}
