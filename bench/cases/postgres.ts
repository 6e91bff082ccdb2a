// millrace and its peers on one Postgres. On every side an enqueue, a claim and a completion wait for the disk.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { createPostgresBackend, Queue, Worker } from "bullmq";
import { Logger, makeWorkerUtils, run } from "graphile-worker";
import { PgBoss } from "pg-boss";
import { createClient } from "../../src/client/index.ts";
import { preciseNow, sinceSent } from "../handlers.ts";
import { emptyDatabase, query } from "../postgres.ts";
import { quantile, scratchFolder } from "../support.ts";
import { drainedTo, fill, managerOn } from "./millrace.ts";

type Data = { sentAt: number };

/** `batch` is how many jobs a consumer fetches at once, where it has such a setting. */
type Tuning = { slots: number; batch?: number };

interface Peer {
  add(data: Data): Promise<unknown>;
  addMany(count: number): Promise<unknown>;
  consume(tuning: Tuning, handler: (data: Data) => void): Promise<unknown>;
  /** Finds a job whose completion is not stored. */
  unfinished: string;
}

const times = <T>(count: number, item: T) => Array.from({ length: count }, () => ({ ...item }));

/** BullMQ would try again for ever. */
function giveUp(error: Error): never {
  console.error(error);
  process.exit(1);
}

const PEERS = {
  async graphile(url: string): Promise<Peer> {
    const logger = new Logger(() => () => {});
    const utils = await makeWorkerUtils({ connectionString: url, logger });
    await utils.migrate();
    return {
      add: (data) => utils.addJob("q", data),
      addMany: (count) => utils.addJobs(times(count, { identifier: "q", payload: {} })),
      consume({ slots, batch }, handler) {
        const batching = batch && { localQueue: { size: batch }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
        return run({
          logger,
          noHandleSignals: true,
          crontab: "",
          taskList: { q: (data) => handler(data as Data) },
          preset: {
            worker: { connectionString: url, concurrentJobs: slots, maxPoolSize: slots + 2, ...batching },
          },
        });
      },
      unfinished: "SELECT FROM graphile_worker._private_jobs",
    };
  },
  async "pg-boss"(url: string): Promise<Peer> {
    const producer = await new PgBoss({ connectionString: url, supervise: false, schedule: false }).start();
    await producer.createQueue("q", { notify: true });
    return {
      add: (data) => producer.send("q", data),
      addMany: (count) => producer.insert("q", times(count, { data: {} })),
      async consume({ slots, batch = 1 }, handler) {
        const boss = await new PgBoss({ connectionString: url, useListenNotify: true }).start();
        const polling = { pollingIntervalSeconds: 0.5, notifyPollingIntervalSeconds: 0.5, burstWhenBatchFull: true };
        return boss.work<Data>("q", { batchSize: batch, localConcurrency: slots, ...polling }, async (jobs) => {
          for (const { data } of jobs) handler(data);
        });
      },
      unfinished: "SELECT FROM pgboss.job WHERE name = 'q' AND state < 'completed'",
    };
  },
  async bullmq(url: string): Promise<Peer> {
    const queue = new Queue("q", { connection: { connectionString: url, migrate: true } }, createPostgresBackend);
    await queue.waitUntilReady();
    return {
      add: (data) => queue.add("job", data),
      addMany: (count) => queue.addBulk(times(count, { name: "job", data: {} })),
      consume({ slots }, handler) {
        const options = {
          connection: { connectionString: url },
          concurrency: slots,
          removeOnComplete: { count: 0 },
        };
        const worker = new Worker("q", async (job) => handler(job.data), options, createPostgresBackend);
        return worker.on("error", giveUp).waitUntilReady();
      },
      unfinished: "SELECT FROM bullmq.job",
    };
  },
};

export interface PostgresCase extends Tuning {
  server: string;
  side: "millrace" | keyof typeof PEERS;
}

/** As `drain`. Every side keeps no completed job unless `keep` says so, but pg-boss, which removes them later. */
export async function postgresDrain({
  server,
  side,
  jobs,
  keep = 0,
  ...tuning
}: PostgresCase & { jobs: number; keep?: number }) {
  const url = await emptyDatabase(server);
  const timed = async (drain: () => Promise<unknown>) => {
    await query(url, "VACUUM ANALYZE");
    const beganMs = performance.now();
    await drain();
    return { rate: jobs / ((performance.now() - beganMs) / 1000) };
  };
  if (side === "millrace") {
    const { manager } = managerOn(url, { count: 1, concurrency: tuning.slots }, { keepCompleted: { count: keep } });
    await manager.override("q", { maxWorkers: 0 });
    await manager.start();
    await fill(manager, jobs);
    return timed(async () => {
      await manager.resetToNormal("q");
      await drainedTo(manager);
    });
  }
  const peer = await PEERS[side](url);
  for (let added = 0; added < jobs; added += 5000) await peer.addMany(Math.min(5000, jobs - added));
  return timed(async () => {
    const ran = Promise.withResolvers<void>();
    let left = jobs;
    await peer.consume(tuning, () => void (--left === 0 && ran.resolve()));
    await ran.promise;
    while ((await query(url, `${peer.unfinished} LIMIT 1`)).length > 0);
  });
}

/** Adds jobs one at a time, with a gap after each, and resolves to how long each took to start. */
type Send = (jobs: number, gapMs: number) => Promise<number[]>;

const GAP_MS = 5;

/**
 * As `latency`. On every side the producer has connections of its own, the consumer hears of a job from Postgres, and no
 * completed job is kept. It is measured twice: while the runtime is still compiling the consumer's code, and after that.
 */
export async function postgresLatency({ server, side, ...tuning }: PostgresCase) {
  const url = await emptyDatabase(server);
  const send = side === "millrace" ? await toMillrace(url, tuning) : await toPeer(await PEERS[side](url), tuning);
  await send(300, GAP_MS);
  const early = await send(1000, GAP_MS);
  await send(15_000, 1);
  const warm = await send(3000, GAP_MS);
  return {
    earlyP50: quantile(early, 0.5),
    earlyP99: quantile(early, 0.99),
    p50: quantile(warm, 0.5),
    p99: quantile(warm, 0.99),
  };
}

async function toMillrace(url: string, { slots }: Tuning): Promise<Send> {
  const { manager } = managerOn(url, { count: 1, concurrency: slots }, { keepCompleted: { count: 0 } });
  await manager.start();
  const client = createClient({ store: url });
  const path = join(scratchFolder(), "waits.json");
  return async (jobs, gapMs) => {
    await oneByOne(jobs, gapMs, (data) => client.enqueue("q", "noteWait", data));
    await client.enqueue("q", "writeWaits", { path });
    await drainedTo(manager);
    const waitsMs: number[] = JSON.parse(readFileSync(path, "utf8"));
    if (waitsMs.length !== jobs) throw new Error(`the worker noted ${waitsMs.length} of ${jobs} jobs`);
    return waitsMs;
  };
}

async function toPeer(peer: Peer, tuning: Tuning): Promise<Send> {
  const waitsMs: number[] = [];
  await peer.consume(tuning, (data) => void waitsMs.push(sinceSent(data)));
  return async (jobs, gapMs) => {
    await oneByOne(jobs, gapMs, peer.add);
    while (waitsMs.length < jobs) await setTimeout(gapMs);
    return waitsMs.splice(0);
  };
}

async function oneByOne(jobs: number, gapMs: number, enqueue: (data: Data) => Promise<unknown>): Promise<void> {
  for (let sent = 0; sent < jobs; sent++) {
    await enqueue({ sentAt: preciseNow() });
    await setTimeout(gapMs);
  }
}
