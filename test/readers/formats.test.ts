// Each system's format, in the versions and states that the installed programs do not give. Records are written by hand.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { after, afterEach, before, describe, it } from "node:test";
import { needs, ROOT, until } from "../support/basics.ts";
import { times } from "../support/scaling.ts";
import { assertNear, closeReaders, countsOf, open, QUEUE, startGuardedRedis, totalsOf } from "./support.ts";

const json = JSON.stringify;
const nowSeconds = () => Date.now() / 1000;
/** How late a loaded machine may run a test's next line. */
const SLACK_SECONDS = 10;

/** Not JSON, not an object, and fields of the wrong type. */
const JUNK = [
  "",
  "{",
  "null",
  "7",
  "[]",
  json({ id: {}, jid: [], headers: 1, attempts: 0, pushedAt: "nan", enqueued_at: "inf" }),
];

describe("the formats", needs("redis-server"), () => {
  let redis = null;
  before(async () => {
    redis = await startGuardedRedis();
  });
  afterEach(async () => {
    await closeReaders();
    await redis.call("FLUSHALL");
  });
  after(() => redis.stop());

  const readerOf = (type, more = {}) => open({ type, url: redis.readerUrl, ...more });

  async function firstWait(type, key, payload) {
    await redis.call("DEL", key);
    await redis.call("RPUSH", key, json(payload));
    return (await (await readerOf(type)).read()).snapshot.oldestWaitsSeconds[0];
  }

  describe("Laravel", () => {
    it("dates a job that was there before the first look, where its version says when it became ready", async () => {
      const createdAt = Math.floor(nowSeconds()) - 100;
      for (const [payload, seconds] of [
        [{ attempts: 0 }, 0],
        [{ attempts: 0, createdAt, delay: null }, 100],
        [{ attempts: 0, createdAt, delay: 60 }, 40],
        [{ attempts: 1, createdAt, delay: null }, 0],
        [{ attempts: 0, pushedAt: `${createdAt}.25` }, 100],
      ]) {
        assertNear(
          await firstWait("laravel", "queues:here", { id: "a", ...payload }),
          seconds,
          SLACK_SECONDS,
          json(payload),
        );
      }
    });

    it("joins the queues of one worker, with their due and expired jobs", async () => {
      const now = Math.floor(nowSeconds());
      await redis.call("RPUSH", "queues:high", json({ id: "a" }));
      await redis.call("ZADD", "queues:low:delayed", now - 200, json({ id: "b" }), now + 5000, json({ id: "c" }));
      await redis.call("ZADD", "queues:low:reserved", now - 50, json({ id: "d" }), now + 90, json({ id: "e" }));
      const reading = await (await readerOf("laravel", { queue: ["high", "low"] })).read();
      assert.deepEqual(
        [countsOf(reading), reading.snapshot.upcoming],
        [{ delayed: 1, waiting: 3, active: 1 }, undefined],
      );
      assertNear(reading.snapshot.oldestWaitsSeconds[0], 200, SLACK_SECONDS, "the oldest wait");
    });

    it("counts more running jobs than it lists", async () => {
      const later = Math.floor(nowSeconds()) + 90;
      await redis.call("ZADD", "queues:here:reserved", ...times(600, (id) => [later, json({ id: `${id}` })]).flat());
      const reader = await readerOf("laravel");
      await reader.read();
      await redis.call("ZPOPMIN", "queues:here:reserved", 50);
      const reading = await reader.read();
      assert.deepEqual([countsOf(reading).active, reading.activity.completed], [550, 50]);
    });
  });

  describe("Sidekiq", () => {
    async function beat(pid, info, { work = [], quiet = "false", ageSeconds = 0, hash = "work" } = {}) {
      const key = `web:${pid}:nonce`;
      await redis.call("SADD", "processes", key);
      await redis.call(
        "HSET",
        key,
        "info",
        json({ hostname: "web", pid, concurrency: 5, ...info }),
        "busy",
        work.length,
        "quiet",
        quiet,
      );
      await redis.call("EXPIRE", key, 60 - ageSeconds);
      for (const [thread, queue] of work.entries())
        await redis.call("HSET", `${key}:${hash}`, thread, json({ queue, payload: "{}" }));
    }

    it("dates a job in seconds, or from version 8 in milliseconds", async () => {
      for (const enqueued_at of [nowSeconds() - 100, Date.now() - 100_000]) {
        assertNear(await firstWait("sidekiq", "queue:here", { jid: "a", enqueued_at }), 100, SLACK_SECONDS, "the wait");
      }
    });

    it("counts the running jobs of this queue alone, in processes that are alive", async () => {
      await beat(1001, { queues: ["here", "other"] }, { work: ["here", "other"], hash: "workers" });
      await beat(
        1002,
        { capsules: { a: { weights: { here: 0 } }, b: { weights: { other: 0 } } } },
        { work: ["here", "here", "other"] },
      );
      await beat(1003, { queues: ["other"] }, { work: ["other"] });
      await beat(1004, { queues: ["here"] }, { work: ["here"], ageSeconds: 40 });
      await redis.call("SADD", "processes", "long-gone");
      const reading = await (await readerOf("sidekiq")).read();
      assert.deepEqual([countsOf(reading).active, reading.isRunningInferred], [3, true]);
      assert.deepEqual(reading.workers.map(({ pid, runningJobs }) => [pid, runningJobs]).sort(), [
        [1001, 2],
        [1002, 3],
      ]);
    });

    it("takes every thread to be busy while jobs wait, except in a quiet process", async () => {
      await beat(1001, { queues: ["here"] });
      await beat(1002, { queues: ["here"] }, { work: ["here"], quiet: "true" });
      await redis.call("LPUSH", "queue:here", json({ jid: "a" }));
      assert.equal(countsOf(await (await readerOf("sidekiq")).read()).active, 6);
    });

    it("reads the number of threads where Sidekiq 8.1 keeps it, beside `info`", async () => {
      await beat(1001, { concurrency: undefined, capsules: { default: { concurrency: 7, weights: { here: 0 } } } });
      await redis.call("HSET", "web:1001:nonce", "concurrency", 7);
      await redis.call("LPUSH", "queue:here", json({ jid: "a" }));
      assert.equal(countsOf(await (await readerOf("sidekiq")).read()).active, 7);
    });

    it("finds one due job behind a thousand of other queues, keeps it in view, and drops it when it has gone", async () => {
      const due = nowSeconds() - 100;
      const others = times(1000, (jid) => [
        due + jid / 100,
        json({ jid: `${jid}`, queue: "other", args: [{ queue: "here" }] }),
      ]);
      const ours = json({ jid: "ours", queue: "here" });
      await redis.call("ZADD", "retry", ...others.flat(), due + 9.005, ours);
      const reader = await readerOf("sidekiq");
      const counts = [];
      for (let look = 0; look < 40; look++) counts.push((await reader.read()).snapshot.startable);
      assert.match(counts.join(""), /^0{1,16}1+$/);
      await redis.call("ZREM", "retry", ours);
      await until(async () => (await reader.read()).snapshot.startable === 0);
    });
  });

  describe("Celery", () => {
    const message = (id, eta = null) => ({ headers: { id, eta }, properties: { delivery_tag: id } });
    const inSeconds = (seconds) => new Date(Date.now() + seconds * 1000).toISOString().replace("Z", "123+00:00");

    async function hold(tasks, queue = "here", takenAt = nowSeconds()) {
      const tags = tasks.map(({ properties }) => properties.delivery_tag);
      await redis.call("HSET", "unacked", ...tasks.flatMap((task, at) => [tags[at], json([task, "", queue])]));
      await redis.call("ZADD", "unacked_index", ...tags.flatMap((tag) => [takenAt, tag]));
    }

    function beat(hostname, counts, type = "worker-heartbeat") {
      const body = Buffer.from(json({ type, hostname, pid: 1001, freq: 60, ...counts })).toString("base64");
      return redis.call("PUBLISH", `/0.celeryev/${type.replace("-", ".")}`, json({ body }));
    }

    it("reads every priority's list, and leaves out the tasks for later, in any time zone", async () => {
      const inAnHour = inSeconds(3600).replace("+00:00", "");
      await redis.call(
        "LPUSH",
        "here",
        json(message("a", inAnHour)),
        json(message("b")),
        json(message("c", `${inAnHour}+02:00`)),
      );
      await redis.call("LPUSH", "here\x06\x169", json(message("d")));
      assert.deepEqual(countsOf(await (await readerOf("celery")).read()), { delayed: 1, waiting: 3, active: 0 });
    });

    it("tells apart what workers hold: for later, for now, for another queue, and for too long", async () => {
      await hold([message("later", inSeconds(300)), message("now")]);
      await hold([message("theirs")], "other");
      await hold([message("lost")], "here", nowSeconds() - 4000);
      const reading = await (await readerOf("celery")).read(QUEUE, 1);
      assert.deepEqual(
        [countsOf(reading), reading.snapshot.upcoming.length],
        [{ delayed: 1, waiting: 1, active: 1 }, 1],
      );
      const patient = await readerOf("celery", { visibilityTimeoutSeconds: 5000 });
      assert.deepEqual(countsOf(await patient.read(QUEUE, 0)), { delayed: 1, waiting: 0, active: 0 });
    });

    it("keeps a worker to hold more tasks for later than a look could see past", async () => {
      await hold(times(500, (id) => message(`${id}`, inSeconds(3000))));
      const { runningAges, snapshot } = await (await readerOf("celery")).read(QUEUE, 1);
      assert.deepEqual([runningAges.length, snapshot.startable], [1, 0]);
    });

    it("warns once of a version that may lose a task when a fleet stops it", async () => {
      const reader = await readerOf("celery");
      const scaled = { ...QUEUE, fleet: "command" };
      await reader.read(scaled);
      for (const [index, sw_ver] of ["5.5.3", "5.2.6", "5.2.7"].entries()) {
        await beat(`here.${index}@web`, { active: 0, processed: 0, sw_ver });
        await until(async () => (await reader.read(scaled)).workers?.length > index);
      }
      assert.equal(reader.warnings.length, 1);
      assert.match(reader.warnings[0], /^Celery 5\.2\.6 may lose a task/);
    });

    it("counts and times the tasks that no look saw, by the heartbeats of workers named for the queue", async () => {
      const reader = await readerOf("celery");
      const readings = [await reader.read()];
      const readUntil = (isDone) => until(async () => isDone(readings[readings.push(await reader.read()) - 1]));
      await redis.call("PUBLISH", "/0.celeryev/worker.heartbeat", "not JSON");
      await beat("hereafter@db", { active: 4, processed: 0 });
      await beat("here.0a1b@web", { active: 1, processed: 1 });
      await readUntil(({ workers }) => workers?.length === 2);
      assert.equal(countsOf(readings.at(-1)).active, 1);
      assert.deepEqual(
        readings.at(-1).workers.map(({ isUnattributed }) => isUnattributed),
        [true, undefined],
      );
      reader.skip(100);
      await beat("here.0a1b@web", { active: 1, processed: 51 });
      await readUntil(({ activity }) => activity.completed > 0);
      const { arrivals, completed, jobsSeconds } = totalsOf(readings);
      assertNear(arrivals, 50, 1, "arrivals");
      assert.equal(completed, 50);
      assertNear(jobsSeconds[25], 2, 0.2, "a task's time");

      await beat("here.0a1b@web", { active: 0, processed: 51 }, "worker-offline");
      await readUntil(({ workers }) => workers.length === 1);
      reader.skip(240);
      assert.equal((await reader.read()).workers, undefined);
    });
  });

  it("counts records that it cannot make sense of, and goes on", async () => {
    for (const key of ["queues:here", "queue:here", "here"]) await redis.call("RPUSH", key, ...JUNK);
    for (const key of ["queues:here:reserved", "schedule", "unacked_index"]) {
      await redis.call("ZADD", key, ...JUNK.flatMap((junk) => ["+inf", junk]));
    }
    await redis.call("HSET", "unacked", ...JUNK.flatMap((junk) => [junk, junk]));
    await redis.call("SADD", "processes", "p");
    await redis.call("HSET", "p", "info", json({ queues: ["here", 7, null], capsules: [1], pid: "x" }), "busy", "many");
    await redis.call("EXPIRE", "p", 60);
    for (const type of ["laravel", "sidekiq", "celery"]) {
      const reader = await readerOf(type);
      await reader.read();
      const { snapshot, activity } = await reader.read();
      assert.deepEqual([type, snapshot.startable, activity.started], [type, JUNK.length, 0]);
    }
  });
});

it("the readers' Lua has no undeclared global, unused name or overlong line", needs("luacheck"), () => {
  const cwd = join(ROOT, "src/readers");
  const files = readdirSync(cwd, { recursive: true }).filter((name) => name.endsWith(".lua"));
  const options = ["--std", "lua51", "--no-color", "--read-globals", "redis", "cjson", "KEYS", "ARGV"];
  const { status, stdout } = spawnSync("luacheck", [...options, "--", ...files], { cwd, encoding: "utf8" });
  assert.equal(status, 0, stdout);
});
