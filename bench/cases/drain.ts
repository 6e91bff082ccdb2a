import { fileURLToPath } from "node:url";
import { Queue, Worker } from "bullmq";
import type { Isolation } from "../../src/model/queue.ts";
import { seededRandom } from "../../src/simulator/random.ts";
import { measure } from "../measure.ts";
import { inLists, PAYLOADS, type Payload } from "../payloads.ts";
import { startRedis } from "../support.ts";
import { completions } from "./bullmq.ts";
import { drainedTo, JOBS_PER_ADD, KEEP, managerOn, type Side, storeOf } from "./millrace.ts";

export interface DrainCase {
  side: Side | "bullmq" | "bullmq-threads" | "bullmq-processes";
  /** Empty, unless it says otherwise. */
  payload?: Payload;
  /** The backlog builds up under a pause, with the consumer running. Otherwise the consumer's start-up is timed too. */
  isPaused?: boolean;
  /** For the sides that are millrace. */
  isolation?: Isolation;
  /** How many keys the jobs are spread over, and the cap of each. */
  keys?: number;
  maxActive?: number;
  /** Each job draws its key at random. Otherwise the keys come round in order, and so neighbours start together. */
  isShuffled?: boolean;
  /** How many jobs of the backlog are enqueued together. */
  jobsPerAdd?: number;
  workers: number;
  /** In each worker. */
  slots: number;
  jobs: number;
}

/** From letting the consumer go until the store has every completion. */
export function drain(options: DrainCase) {
  return options.side.startsWith("bullmq") ? drainBullMQ(options) : drainMillrace(options);
}

async function drainMillrace(options: DrainCase) {
  const { side, payload = "empty", isPaused, isolation, workers, slots, jobs, keys, maxActive } = options;
  const store = await storeOf(side === "redis" || side === "postgres" ? side : "sqlite");
  const limits = maxActive ? { perKey: { maxActive } } : {};
  const { manager } = managerOn(store, { count: workers, isolation, concurrency: slots }, limits);
  await (isPaused ? manager.pause("q") : manager.override("q", { maxWorkers: 0 }));
  await manager.start();
  const { name } = PAYLOADS[payload];
  const keyAt = keys ? keyOf(keys, options.isShuffled) : undefined;
  const add = (list: unknown[], first: number) =>
    manager.enqueueMany(
      "q",
      list.map((data, at) => ({ name, data, key: keyAt?.(first + at) })),
    );
  await inLists(payload, jobs, add, options.jobsPerAdd ?? JOBS_PER_ADD);
  const work = async () => {
    await (isPaused ? manager.resume("q") : manager.resetToNormal("q"));
    await drainedTo(manager);
  };
  return measure(jobs, work, manager.url);
}

function keyOf(keys: number, isShuffled = false) {
  const random = seededRandom(1);
  return (index: number) => `key-${isShuffled ? Math.floor(random() * keys) : index % keys}`;
}

async function drainBullMQ({ side, payload = "empty", isPaused, workers, slots, jobs }: DrainCase) {
  if (side !== "bullmq" && payload !== "empty") throw new Error("BullMQ's sandboxed processor runs only empty jobs");
  const { connection } = await startRedis();
  const queue = new Queue("q", { connection });
  const { name, handle } = PAYLOADS[payload];
  if (isPaused) await queue.pause();
  await inLists(payload, jobs, (list) => queue.addBulk(list.map((data) => ({ name, data }))));
  const sandboxed = fileURLToPath(new URL("../bullmq-processor.ts", import.meta.url));
  const startWorker = () =>
    new Worker("q", side === "bullmq" ? async (job) => handle(job.data) : sandboxed, {
      connection,
      concurrency: workers * slots,
      useWorkerThreads: side === "bullmq-threads",
      removeOnComplete: { count: KEEP },
    });
  let worker = isPaused ? startWorker() : undefined;
  await worker?.waitUntilReady();
  const figures = await measure(jobs, () => {
    worker ??= startWorker();
    return Promise.all([completions(worker, jobs), isPaused && queue.resume()]);
  });
  // Its processes would otherwise stay behind.
  await worker?.close();
  return figures;
}
