import { setTimeout } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import { preciseNow, sinceSent } from "../handlers.ts";
import { quantile, startRedis } from "../support.ts";
import { drainedTo, KEEP, managerOn, sqliteFile } from "./millrace.ts";

const WARM_UP = 300;
const GAP_MS = 5;

export interface LatencyCase {
  side: "sqlite" | "redis" | "bullmq";
  /** Whether an enqueue reaches the disk before it is answered. */
  synced: boolean;
}

/** From the call of enqueue to the handler's first line, one job at a time, with the producer in the consumer's process. */
export async function latency({ side, synced }: LatencyCase) {
  const redis = side === "sqlite" ? undefined : await startRedis(synced ? "always" : "everysec");
  const send = async (enqueue: (data: { sentAt: number }) => Promise<unknown>) => {
    for (let sent = 0; sent < WARM_UP + KEEP; sent++) {
      await enqueue({ sentAt: preciseNow() });
      await setTimeout(GAP_MS);
    }
  };
  const samples: number[] = [];
  if (redis && side === "bullmq") {
    const { connection } = redis;
    const worker = new Worker("q", async (job) => void samples.push(sinceSent(job.data)), {
      connection,
      removeOnComplete: { count: KEEP },
    });
    const queue = new Queue("q", { connection });
    await worker.waitUntilReady();
    await send((data) => queue.add("sinceSent", data));
    samples.splice(0, WARM_UP);
  } else {
    const { manager } = managerOn(redis?.url ?? sqliteFile(synced ? "full" : "normal"), { count: 1 });
    await manager.start();
    await send((data) => manager.enqueue("q", "sinceSent", data));
    await drainedTo(manager);
    const { jobs } = await manager.listJobs("q", { state: "completed", limit: KEEP });
    samples.push(...jobs.map((job) => Number(job.result)));
  }
  return { p50: quantile(samples, 0.5), p99: quantile(samples, 0.99) };
}
