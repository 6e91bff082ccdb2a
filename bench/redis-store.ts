// The Redis store against a plain BullMQ Worker, turn about on one local Redis: bun bench/redis-store.ts [JOBS] [ROUNDS]
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { declareQueue } from "../src/config/queues.ts";
import { openStore } from "../src/store/open.ts";
import type { ClaimedJob, Settlement } from "../src/store/ports.ts";

const [JOBS = 20_000, ROUNDS = 5] = process.argv.slice(2).map(Number);
const SLOTS = 100;
const KEEP = 1000;
const PINGS = 500;

const port = await freePort();
const server = spawn("redis-server", ["--port", `${port}`, "--bind", "127.0.0.1", "--save", ""]);
process.on("exit", () => server.kill());
await new Promise((resolve, reject) => {
  server.stdout.on("data", (text) => String(text).includes("Ready to accept") && resolve(undefined));
  server.on("exit", () => reject(new Error("redis-server did not start")));
});
const connection = { host: "127.0.0.1", port };
const admin = new Redis(connection);
const store = await openStore({ type: "redis", url: `redis://127.0.0.1:${port}` });
const configOf = (name: string) => declareQueue(name, { jobs: { keepCompleted: { count: KEEP } } }).config;
const config = configOf("q");
const producer = new Queue("q", { connection });

const done = (lease: ClaimedJob): Settlement => ({
  lease,
  outcome: { kind: "completed", resultJson: "null", followUps: [] },
  startedAtMs: store.nowMs(),
  finishedAtMs: store.nowMs(),
});

async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const address = probe.address();
  await once(probe.close(), "close");
  if (typeof address !== "object" || !address) throw new Error("no free port");
  return address.port;
}

async function fill(count: number): Promise<void> {
  await admin.flushall();
  for (let added = 0; added < count; added += 1000) {
    await producer.addBulk(Array.from({ length: Math.min(1000, count - added) }, () => ({ name: "work", data: {} })));
  }
}

/** Of this process and Redis together, which other load on the machine disturbs less than it does the time taken. */
async function cpuMs(): Promise<number> {
  const { user, system } = process.cpuUsage();
  const seconds = [...(await admin.info("cpu")).matchAll(/^used_cpu_(?:sys|user):([\d.]+)/gm)];
  return (user + system) / 1000 + seconds.reduce((sum, [, value]) => sum + Number(value) * 1000, 0);
}

async function measure(work: () => Promise<unknown>): Promise<{ ms: number; cpuMs: number }> {
  const [cpuBefore, startMs] = [await cpuMs(), performance.now()];
  await work();
  return { ms: performance.now() - startMs, cpuMs: (await cpuMs()) - cpuBefore };
}

function startWorker(processor: () => void): Worker {
  const options = { connection, concurrency: SLOTS, removeOnComplete: { count: KEEP } };
  return new Worker("q", async () => processor(), options);
}

async function drainByWorker(): Promise<void> {
  const worker = startWorker(() => {});
  let left = JOBS;
  await new Promise((resolve) => worker.on("completed", () => --left === 0 && resolve(undefined)));
  await worker.close();
}

/** Two halves of the slots take turns, so that Redis works on one while this process works on the other. */
async function drainByStore(): Promise<void> {
  const unwatch = store.jobs.watch(["q"], () => {});
  const half = async () => {
    for (let held: ClaimedJob[] | undefined; held?.length !== 0; ) {
      const settling = store.jobs.settle(config, held?.map(done) ?? []);
      [{ jobs: held }] = await Promise.all([store.jobs.claim(config, SLOTS / 2), settling]);
    }
  };
  await Promise.all([half(), half()]);
  unwatch();
}

function startStoreConsumer(onJob: () => void): { close(): void } {
  const take = async () => {
    const { jobs } = await store.jobs.claim(config, SLOTS);
    if (jobs.length > 0) onJob();
    await store.jobs.settle(config, jobs.map(done));
  };
  return { close: store.jobs.watch(["q"], take) };
}

/** From a plain producer's add until the consumer has the job. */
async function latenciesMs(start: (onJob: () => void) => { close(): unknown }): Promise<number[]> {
  await admin.flushall();
  let arrived = Promise.withResolvers<number>();
  const consumer = start(() => arrived.resolve(performance.now()));
  await setTimeout(200);
  const samples: number[] = [];
  while (samples.length < PINGS) {
    arrived = Promise.withResolvers();
    const startMs = performance.now();
    const [endMs] = await Promise.all([arrived.promise, producer.add("work", {})]);
    samples.push(endMs - startMs);
    await setTimeout(3);
  }
  await consumer.close();
  return samples;
}

function percentile(values: number[], percent: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor(((values.length - 1) * percent) / 100)] ?? Number.NaN;
}

const sides = [
  { name: "BullMQ Worker", drain: drainByWorker, consume: startWorker },
  { name: "Redis store", drain: drainByStore, consume: startStoreConsumer },
].map((side) => ({ ...side, rates: [] as number[], cpus: [] as number[], waits: [] as number[] }));

for (let round = 0; round < ROUNDS; round++) {
  for (const side of sides) {
    await fill(JOBS);
    const { ms, cpuMs } = await measure(side.drain);
    side.rates.push((JOBS / ms) * 1000);
    side.cpus.push((cpuMs / JOBS) * 1000);
    if (round < 2) side.waits.push(...(await latenciesMs(side.consume)));
  }
}
console.log(`${JOBS} empty jobs, ${SLOTS} slots, ${KEEP} kept, no persistence; medians of ${ROUNDS} rounds`);
for (const { name, rates, cpus, waits } of sides) {
  const [low, middle, high] = [0, 50, 100].map((percent) => Math.round(percentile(rates, percent)));
  const [p50, p99] = [50, 99].map((percent) => percentile(waits, percent).toFixed(2));
  const cpu = Math.round(percentile(cpus, 50));
  console.log(
    `${name}: ${middle} jobs/s (${low}–${high}), ${cpu} µs CPU a job; add to claim p50 ${p50} ms, p99 ${p99} ms`,
  );
}

for (const [queues, backlog] of [
  [1, 1000],
  [1, 100_000],
  [100, 0],
  [1000, 0],
] as const) {
  await fill(backlog);
  const configs = [config, ...Array.from({ length: queues - 1 }, (_, index) => configOf(`q${index}`))];
  const times: number[] = [];
  while (times.length < 21) {
    times.push((await measure(() => store.jobs.maintain(configs).then(() => store.jobs.observe(configs)))).ms);
  }
  console.log(`maintain and observe ${queues} queues with ${backlog} jobs: ${percentile(times, 50).toFixed(1)} ms`);
}

await Promise.all([store.close(), producer.close(), admin.quit()]);
server.kill();
