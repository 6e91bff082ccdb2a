import { type ChildProcess, fork } from "node:child_process";
import { fileURLToPath } from "node:url";
import { Worker } from "bullmq";
import { measure } from "../measure.ts";
import { PAYLOADS } from "../payloads.ts";
import type { Production } from "../producers.ts";
import { startRedis } from "../support.ts";
import { completions } from "./bullmq.ts";
import { drainedTo, KEEP, managerOn, type Side, storeOf } from "./millrace.ts";

const PRODUCERS = fileURLToPath(new URL("../producers.ts", import.meta.url));

export interface WholePathCase {
  side: Side | "bullmq";
  /** How millrace's producers reach it. */
  via?: "http" | "store";
  /** How many clients the producers share: one, unless it says otherwise. */
  clients?: number;
  producers: number;
  slots: number;
  jobs: number;
}

/** From the first enqueue until the store has every completion. On every side an enqueue is answered once it is on disk. */
export async function wholePath({ side, via, clients = 1, producers, slots, jobs }: WholePathCase) {
  if (side === "bullmq") {
    const { connection } = await startRedis("always");
    const worker = new Worker("q", async (job) => PAYLOADS.real.handle(job.data), {
      connection,
      concurrency: slots,
      removeOnComplete: { count: KEEP },
    });
    await worker.waitUntilReady();
    const produce = await startProducers({ to: { bullmq: connection }, clients, producers, jobs });
    return measure(jobs, () => Promise.all([completions(worker, jobs), produce()]));
  }
  const store = side === "redis" ? (await startRedis("always")).url : await storeOf(side);
  const { manager } = managerOn(store, { count: 1, concurrency: slots });
  await manager.start();
  const produce = await startProducers({
    to: via === "http" ? { url: `${manager.url}` } : { store },
    clients,
    producers,
    jobs,
  });
  return measure(jobs, () => produce().then(() => drainedTo(manager)), manager.url);
}

/** Resolves once they are connected, to a function that lets them go and resolves when they have added every job. */
async function startProducers(production: Production): Promise<() => Promise<void>> {
  const child = fork(PRODUCERS, [JSON.stringify(production)]);
  await nextMessage(child);
  return () => {
    child.send("go");
    return nextMessage(child);
  };
}

function nextMessage(child: ChildProcess): Promise<void> {
  return new Promise((resolve, reject) => {
    child.once("message", () => resolve());
    child.once("exit", (code) => reject(new Error(`the producers exited with ${code}`)));
  });
}
