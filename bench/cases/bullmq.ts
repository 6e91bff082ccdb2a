import type { Worker } from "bullmq";

/** Resolves when Redis has so many more completions from that worker. */
export function completions(worker: Worker, count: number): Promise<void> {
  let completed = 0;
  return new Promise((resolve, reject) => {
    worker.on("completed", () => ++completed === count && resolve());
    worker.on("failed", (_job, error) => reject(error));
  });
}
