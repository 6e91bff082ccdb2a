// Measures the SQLite store alone, with default retention: bun bench/sqlite-store.ts [BACKLOG]
import { mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { declareQueue } from "../src/config/queues.ts";
import type { NewJob } from "../src/model/job.ts";
import { openStore } from "../src/store/open.ts";
import type { Outcome, Store } from "../src/store/ports.ts";
import { VirtualClock } from "../src/testing/virtual-clock.ts";

const BACKLOG = Number(process.argv[2] ?? 1_000_000);
const QUEUE = declareQueue("q", {}).config;
const JOB: NewJob = { queue: "q", name: "empty", dataJson: "null", dedupeSeconds: 3600 };
const DONE: Outcome = { kind: "completed", resultJson: "null", followUps: [] };

function show(label: string, figures: string): void {
  console.log(`${label.padEnd(44)} ${figures}`);
}

async function withStore(
  options: { durability?: "full" | "normal"; clock?: VirtualClock },
  work: (store: Store, path: string) => Promise<void>,
): Promise<void> {
  const dir = mkdtempSync(join(tmpdir(), "millrace-bench-"));
  const path = join(dir, "bench.db");
  const store = await openStore({ type: "sqlite", path, durability: options.durability ?? "full" }, options);
  try {
    await work(store, path);
  } finally {
    await store.close();
    rmSync(dir, { recursive: true });
  }
}

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

/** The rate for each second of CPU is the one to trust on a busy machine. */
async function rate(label: string, jobs: number, work: () => Promise<unknown>): Promise<void> {
  const [startMs, startCpu] = [performance.now(), cpuSeconds()];
  await work();
  const per = (seconds: number) => Math.round(jobs / seconds).toLocaleString("en");
  show(label, `${per((performance.now() - startMs) / 1000)} a second, ${per(cpuSeconds() - startCpu)} a CPU second`);
}

async function latency(label: string, times: number, work: () => Promise<unknown>): Promise<void> {
  const samplesMs: number[] = [];
  while (samplesMs.length < times) {
    const startMs = performance.now();
    await work();
    samplesMs.push(performance.now() - startMs);
  }
  samplesMs.sort((a, b) => a - b);
  const at = (share: number) => samplesMs[Math.floor(times * share)]?.toFixed(3);
  show(label, `p50 ${at(0.5)} ms, p99 ${at(0.99)} ms`);
}

async function fill({ jobs }: Store, count: number, make: (n: number) => NewJob = () => JOB): Promise<void> {
  for (let added = 0; added < count; added += 10_000) {
    await jobs.add(Array.from({ length: Math.min(10_000, count - added) }, (_, n) => make(added + n)));
  }
}

async function drain({ jobs }: Store, count: number, batch: number): Promise<void> {
  for (let done = 0; done < count; done += batch) {
    const claim = await jobs.claim(QUEUE, batch);
    const nowMs = Date.now();
    const settlements = claim.jobs.map((lease) => ({ lease, outcome: DONE, startedAtMs: nowMs, finishedAtMs: nowMs }));
    await jobs.settle(QUEUE, settlements);
  }
}

await withStore({}, async (store, path) => {
  const megabytes = (file: string) => (statSync(file).size / 2 ** 20).toFixed(0);
  await rate("add, 10,000 at a time", BACKLOG + 300_000, () => fill(store, BACKLOG + 300_000));
  await drain(store, QUEUE.jobs.keepCompleted.count, 1000);
  for (const batch of [1, 10, 100, 1000]) {
    const count = Math.min(100_000, batch * 5000);
    await rate(`claim, settle and prune, ${batch} at a time`, count, () => drain(store, count, batch));
  }
  await latency(`observe a backlog of ${BACKLOG}`, 200, () => store.jobs.observe([QUEUE]));
  show("file and WAL", `${megabytes(path)} MiB and ${megabytes(`${path}-wal`)} MiB`);
});

for (const backlog of [1000, BACKLOG]) {
  const clock = new VirtualClock();
  await withStore({ clock }, async (store) => {
    await fill(store, backlog, (n) => ({ ...JOB, priority: 1 + (n % 1000), delaySeconds: 1 + n / 1000 }));
    await clock.advance(1 + backlog / 1000);
    await latency(`observe ${backlog} that came due at once`, 200, () => store.jobs.observe([QUEUE]));
  });
}

for (const durability of ["full", "normal"] as const) {
  await withStore({ durability }, ({ jobs }) =>
    latency(`add one and claim it, durability ${durability}`, 1000, () =>
      jobs.add([JOB]).then(() => jobs.claim(QUEUE, 1)),
    ),
  );
}

await withStore({}, async ({ jobs }) => {
  const names = Array.from({ length: 100 }, (_, n) => `q${n}`);
  const queues = names.map((name) => declareQueue(name, {}).config);
  await jobs.add(names.map((queue) => ({ ...JOB, queue, delaySeconds: 3600 })));
  await latency("observe and maintain 100 idle queues", 1000, () =>
    jobs.maintain(queues).then(() => jobs.observe(queues)),
  );
  jobs.watch(names, () => {});
  await setTimeout(2000);
  const startCpu = cpuSeconds();
  await setTimeout(5000);
  show("watch 100 idle queues", `${(((cpuSeconds() - startCpu) / 5) * 100).toFixed(2)}% of a core`);
});
