// Small real applications on Laravel, Sidekiq, Celery and BullMQ. Each has one job, which takes a given time. Its producer and its
// workers write each push, start and end to a ledger, so a test can judge millrace by the jobs' own account.
// A test names the system in `needs`: laravel, sidekiq or celery, with redis-server. BullMQ needs no program of its own.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { findCeleryPython } from "../../../scripts/test-programs.ts";
import { folder, ROOT, RUNTIME } from "../basics.ts";

/** Laravel's own table for its database queue. */
const JOBS_TABLE = `create table jobs (id integer primary key autoincrement, queue text not null, payload text not null,
  attempts integer not null, reserved_at integer, available_at integer not null, created_at integer not null)`;

/** Each prepares the application's folder, and gives its commands. */
const SYSTEMS = {
  async laravel(dir, settings) {
    const { host, port, db, prefix = "shop_database_", queue = "default", driver = "redis" } = settings;
    const { sleepSeconds = 0.1, retryAfterSeconds = 90, blockForSeconds = null } = settings;
    const variables = {
      APP_NAME: "Shop",
      QUEUE_CONNECTION: driver,
      QUEUE_RETRY_AFTER: retryAfterSeconds,
      QUEUE_BLOCK_FOR: blockForSeconds,
      ...(driver === "redis" && { REDIS_HOST: host, REDIS_PORT: port, REDIS_DB: db, REDIS_PREFIX: prefix }),
    };
    const lines = Object.entries(variables).map(([name, value]) => `${name}=${value}\n`);
    writeFileSync(join(dir, ".env"), lines.join(""));
    mkdirSync(join(dir, "bootstrap/cache"), { recursive: true });
    if (driver === "database") {
      const { DatabaseSync } = await import("node:sqlite");
      mkdirSync(join(dir, "database"));
      const database = new DatabaseSync(join(dir, "database/database.sqlite"));
      database.exec(`pragma journal_mode = wal; ${JOBS_TABLE}`);
      database.close();
    }
    const work = ["php", "artisan", "queue:work", `--queue=${queue}`, `--sleep=${sleepSeconds}`];
    // Laravel lets the environment overrule its file, and the tester's own could name a real Redis.
    const env = Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, String(value)]));
    return { prefix, queue, env, work, push: ["php", "artisan", "push"] };
  },
  sidekiq: (_dir, { queue = "default", concurrency }) => ({
    prefix: undefined,
    queue,
    work: ["sidekiq", "-r", "./app.rb", "-q", queue, "-c", String(concurrency)],
    push: ["ruby", "app.rb"],
  }),
  celery: (_dir, { url, prefix = "", queue = "celery", concurrency, acksLate = false, prefetch = 1 }) => ({
    prefix,
    queue,
    acksLate,
    // Celery lets this variable overrule the application.
    env: { CELERY_BROKER_URL: url },
    work: [
      ...[findCeleryPython(), "-m", "celery", "-A", "tasks", "worker", "-Q", queue, "-n", `${queue}@%h`],
      ...["-c", String(concurrency), "--prefetch-multiplier", String(prefetch), "--without-mingle", "--without-gossip"],
    ],
    push: [findCeleryPython(), "tasks.py"],
  }),
  bullmq(dir, { prefix = "bull", queue = "default" }) {
    symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"));
    writeFileSync(join(dir, "package.json"), JSON.stringify({ dependencies: { bullmq: "*" } }));
    return { prefix, queue, work: [...RUNTIME, "app.mjs", "work"], push: [...RUNTIME, "app.mjs", "push"] };
  },
};

const running = new Set();
process.on("exit", () => {
  for (const child of running) killGroup(child);
});

/** The child leads a process group, which holds its own children too. */
function killGroup(child) {
  try {
    if (child.pid > 1 && running.has(child)) process.kill(-child.pid, "SIGKILL");
  } catch (error) {
    if (error.code !== "ESRCH") throw error;
  }
}

function start([program, ...args], cwd, env) {
  const child = spawn(program, args, { cwd, env: { ...process.env, ...env }, detached: true });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      output = (output + chunk).slice(-4000);
    });
  }
  running.add(child);
  const exited = once(child, "exit").finally(() => running.delete(child));
  return { child, exited, output: () => output };
}

/**
 * An application in a new folder, on the Redis at `url`, which has no password. Options for all: `queue`, `prefix` (not Sidekiq)
 * and `concurrency` (not Laravel). Laravel: `sleepSeconds`, `blockForSeconds`, `retryAfterSeconds`, and `driver: "database"`,
 * which needs no `url`. Celery: `acksLate`, `prefetch`.
 */
export async function makeApp(type, { url, concurrency = 1, ...options }) {
  const dir = folder({ "ledger.jsonl": "" });
  cpSync(join(ROOT, "test/support/systems", type), dir, { recursive: true });
  const address = url && new URL(url);
  const db = Number(address?.pathname.slice(1));
  const server = address && {
    url: `redis://${address.host}/${db}`,
    host: address.hostname,
    port: Number(address.port),
    db,
  };
  const given = { ...server, concurrency, ...options };
  const { work, push, env = {}, ...settings } = await SYSTEMS[type](dir, given);
  writeFileSync(join(dir, "settings.json"), JSON.stringify({ ...given, ...settings }));
  let pushed = 0;
  const delays = new Map();

  return {
    dir,
    /** For a queue's `observe` and `fleet`. */
    observe: { type, url: server?.url, queue: settings.queue, ...(settings.prefix && { prefix: settings.prefix }) },
    fleet: { type: "command", command: work, cwd: dir, env },

    /**
     * Pushes jobs through the system's own client, and resolves after the last. Each is `{seconds, atSeconds?, delaySeconds?,
     * bytes?, queue?, priority?, id?}`: it is pushed `atSeconds` after the producer has started, to run `delaySeconds` later.
     */
    async push(jobs) {
      const defaults = { seconds: 0, atSeconds: 0, delaySeconds: 0, bytes: 0, queue: settings.queue };
      const full = jobs.map((job) => ({ id: `job-${++pushed}`, ...defaults, ...job }));
      for (const { id, delaySeconds } of full) delays.set(id, delaySeconds);
      const { child, exited, output } = start(push, dir, env);
      child.stdin.end(JSON.stringify(full));
      const [code] = await exited;
      if (code !== 0) throw new Error(`${push.join(" ")} failed:\n${output()}`);
    },

    /** One worker, for a test with no fleet. `stop` sends TERM, and `kill` ends it as a crash would. */
    startWorker() {
      const { child, exited, output } = start(work, dir, env);
      const ending = (end) => async () => {
        if (running.has(child)) end();
        await exited;
      };
      return {
        pid: child.pid,
        output,
        stop: ending(() => process.kill(child.pid, "SIGTERM")),
        kill: ending(() => killGroup(child)),
      };
    },

    /**
     * Each pushed job: `{id, pushedAtMs, readyAtMs, runs: [{pid, startedAtMs, endedAtMs}]}`. A run that goes on, or was cut off,
     * has no end. Laravel rounds a delayed job's time down to a whole second, so it may start before `readyAtMs`.
     */
    ledger() {
      const jobs = new Map();
      for (const line of readFileSync(join(dir, "ledger.jsonl"), "utf8").split("\n").slice(0, -1)) {
        const { event, id, atMs, pid } = JSON.parse(line);
        if (event === "push") jobs.set(id, { id, pushedAtMs: atMs, readyAtMs: atMs + delays.get(id) * 1000, runs: [] });
        else if (event === "start") jobs.get(id).runs.push({ pid, startedAtMs: atMs });
        else jobs.get(id).runs.findLast((run) => run.pid === pid).endedAtMs = atMs;
      }
      return [...jobs.values()];
    },
  };
}
