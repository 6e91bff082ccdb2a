// Other queues on SQLite, as they ship. Both use bun:sqlite, run handlers on the main thread, and set `synchronous = NORMAL`.
import { Database } from "bun:sqlite";
import { join } from "node:path";
import { Queue, Worker } from "bunqueue/client";
import { bun, defineQueue, defineWorker } from "plainjob";
import { measure } from "../measure.ts";
import { inLists, PAYLOADS, type Payload } from "../payloads.ts";
import { scratchFolder } from "../support.ts";

export interface EmbeddedCase {
  side: keyof typeof SIDES;
  payload: Payload;
  slots: number;
  jobs: number;
  /** For bunqueue: how many jobs its worker fetches at once. */
  batchSize?: number;
}

const SIDES = {
  async bunqueue(file: string, { payload, slots, jobs, batchSize }: Omit<EmbeddedCase, "side">) {
    const { name, handle } = PAYLOADS[payload];
    const queue = new Queue("q", { embedded: true, dataPath: file });
    queue.pause();
    await inLists(payload, jobs, (list) => queue.addBulk(list.map((data) => ({ name, data }))));
    const worker = new Worker("q", async (job: { data: unknown }) => handle(job.data), {
      embedded: true,
      concurrency: slots,
      batchSize,
    });
    let completed = 0;
    const drained = new Promise((resolve, reject) => {
      worker.on("completed", () => ++completed === jobs && resolve(undefined));
      worker.on("failed", (_job: unknown, error: Error) => reject(error));
    });
    return measure(jobs, () => {
      queue.resume();
      return drained;
    });
  },

  /** It has no pause and stores no result. One of its workers runs one job at a time. */
  async plainjob(file: string, { payload, slots, jobs }: Omit<EmbeddedCase, "side">) {
    const { name, handle } = PAYLOADS[payload];
    const ignore = () => {};
    const logger = { error: console.error, warn: ignore, info: ignore, debug: ignore };
    const queue = defineQueue({ connection: bun(new Database(file, { strict: true })), logger });
    await inLists(payload, jobs, (list) => queue.addMany(name, list));
    const drained = Promise.withResolvers<void>();
    let completed = 0;
    const workers = Array.from({ length: slots }, () =>
      defineWorker(name, (job) => void handle(JSON.parse(job.data)), {
        queue,
        logger,
        onCompleted: () => ++completed === jobs && drained.resolve(),
        onFailed: (_job, error) => drained.reject(new Error(error)),
      }),
    );
    return measure(jobs, () => Promise.race([drained.promise, ...workers.map((worker) => worker.start())]));
  },
};

/** From letting the consumer go until it has reported every completion. */
export function embedded({ side, ...options }: EmbeddedCase) {
  return SIDES[side](join(scratchFolder(), "bench.db"), options);
}
