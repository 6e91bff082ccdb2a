import { availableParallelism } from "node:os";
import { Piscina } from "piscina";
import { measure } from "../measure.ts";
import { drainedTo, fill, HANDLERS, managerOn, sqliteFile } from "./millrace.ts";

const DATA = { rounds: 10_000_000 };

/** CPU-bound jobs on one warm thread a core. */
export async function cpu({ side, jobs }: { side: "millrace" | "piscina"; jobs: number }) {
  const threads = availableParallelism();
  if (side === "piscina") {
    const pool = new Piscina({ filename: HANDLERS, name: "crunch", minThreads: threads, maxThreads: threads });
    const run = (count: number) => Promise.all(Array.from({ length: count }, () => pool.run(DATA)));
    await run(10 * threads);
    return measure(jobs, () => run(jobs));
  }
  const { manager } = managerOn(sqliteFile(), { count: threads });
  const run = (count: number) => fill(manager, count, "crunch", DATA).then(() => drainedTo(manager));
  await manager.start();
  await run(10 * threads);
  return measure(jobs, () => run(jobs), manager.url);
}
