import { fileURLToPath } from "node:url";
import { Queue, Worker } from "bullmq";
import type { Isolation } from "../../src/model/queue.ts";
import { seededRandom } from "../../src/simulator/random.ts";
import { startRedis } from "../support.ts";
import { drainedTo, fill, KEEP, managerOn, type Side, storeOf } from "./millrace.ts";

export interface DrainCase {
  side: Side | "bullmq" | "bullmq-threads" | "bullmq-processes";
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

/** From letting the consumer go, start-up of its workers or connections included, until the store has every completion. */
export async function drain(options: DrainCase) {
  const seconds = await (options.side.startsWith("bullmq") ? drainBullMQ(options) : drainMillrace(options));
  return { rate: options.jobs / seconds };
}

async function drainMillrace({
  side,
  isolation,
  workers,
  slots,
  jobs,
  keys,
  maxActive,
  isShuffled,
  jobsPerAdd,
}: DrainCase): Promise<number> {
  const store = await storeOf(side === "redis" || side === "postgres" ? side : "sqlite");
  const limits = maxActive ? { perKey: { maxActive } } : {};
  const { manager } = managerOn(store, { count: workers, isolation, concurrency: slots }, limits);
  await manager.override("q", { maxWorkers: 0 });
  await manager.start();
  await fill(manager, jobs, "empty", {}, keys ? keyOf(keys, isShuffled) : undefined, jobsPerAdd);
  const beganMs = performance.now();
  await manager.resetToNormal("q");
  await drainedTo(manager);
  return (performance.now() - beganMs) / 1000;
}

function keyOf(keys: number, isShuffled = false) {
  const random = seededRandom(1);
  return (index: number) => `key-${isShuffled ? Math.floor(random() * keys) : index % keys}`;
}

async function drainBullMQ({ side, workers, slots, jobs }: DrainCase): Promise<number> {
  const { connection } = await startRedis();
  const queue = new Queue("q", { connection });
  for (let added = 0; added < jobs; added += 1000) {
    await queue.addBulk(Array(Math.min(1000, jobs - added)).fill({ name: "empty", data: {} }));
  }
  const useWorkerThreads = side === "bullmq-threads";
  const processor =
    side !== "bullmq" ? fileURLToPath(new URL("../bullmq-processor.ts", import.meta.url)) : async () => {};
  const beganMs = performance.now();
  const worker = new Worker("q", processor, {
    connection,
    concurrency: workers * slots,
    useWorkerThreads,
    removeOnComplete: { count: KEEP },
  });
  let completed = 0;
  await new Promise((resolve, reject) => {
    worker.on("completed", () => ++completed === jobs && resolve(undefined));
    worker.on("failed", (_job, error) => reject(error));
  });
  const seconds = (performance.now() - beganMs) / 1000;
  // Its processes would otherwise stay behind.
  await worker.close();
  return seconds;
}
