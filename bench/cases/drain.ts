import { fileURLToPath } from "node:url";
import { Queue, Worker } from "bullmq";
import { startRedis } from "../support.ts";
import { drainedTo, fill, KEEP, managerOn, sqliteFile } from "./millrace.ts";

export interface DrainCase {
  side: "sqlite" | "redis" | "bullmq" | "bullmq-threads";
  threads: number;
  /** In each thread. */
  slots: number;
  jobs: number;
}

/** From letting the consumer go, start-up of its threads or connections included, until the store has every completion. */
export async function drain(options: DrainCase) {
  const seconds = await (options.side.startsWith("bullmq") ? drainBullMQ(options) : drainMillrace(options));
  return { rate: options.jobs / seconds };
}

async function drainMillrace({ side, threads, slots, jobs }: DrainCase): Promise<number> {
  const { manager } = managerOn(side === "redis" ? (await startRedis()).url : sqliteFile(), {
    count: threads,
    concurrency: slots,
  });
  await manager.override("q", { maxWorkers: 0 });
  await manager.start();
  await fill(manager, jobs);
  const beganMs = performance.now();
  await manager.resetToNormal("q");
  await drainedTo(manager);
  return (performance.now() - beganMs) / 1000;
}

async function drainBullMQ({ side, threads, slots, jobs }: DrainCase): Promise<number> {
  const { connection } = await startRedis();
  const queue = new Queue("q", { connection });
  for (let added = 0; added < jobs; added += 1000) {
    await queue.addBulk(Array(Math.min(1000, jobs - added)).fill({ name: "empty", data: {} }));
  }
  const useWorkerThreads = side === "bullmq-threads";
  const processor = useWorkerThreads
    ? fileURLToPath(new URL("../bullmq-processor.ts", import.meta.url))
    : async () => {};
  const beganMs = performance.now();
  const worker = new Worker("q", processor, {
    connection,
    concurrency: threads * slots,
    useWorkerThreads,
    removeOnComplete: { count: KEEP },
  });
  let completed = 0;
  await new Promise((resolve, reject) => {
    worker.on("completed", () => ++completed === jobs && resolve(undefined));
    worker.on("failed", (_job, error) => reject(error));
  });
  return (performance.now() - beganMs) / 1000;
}
