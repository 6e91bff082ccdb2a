import { availableParallelism } from "node:os";
import { setTimeout } from "node:timers/promises";
import { Piscina } from "piscina";
import { quantile } from "../support.ts";
import { drainedTo, fill, HANDLERS, managerOn, sqliteFile } from "./millrace.ts";

const JOBS = 400;
const DATA = { rounds: 10_000_000 };
const API_GAP_MS = 50;

/** CPU-bound jobs on one warm thread a core. millrace's API is asked for its queues all the while. */
export async function cpu({ side }: { side: "millrace" | "piscina" }): Promise<Record<string, number>> {
  const threads = availableParallelism();
  if (side === "piscina") {
    const pool = new Piscina({ filename: HANDLERS, name: "crunch", minThreads: threads, maxThreads: threads });
    const run = (count: number) => Promise.all(Array.from({ length: count }, () => pool.run(DATA)));
    await run(10 * threads);
    const beganMs = performance.now();
    await run(JOBS);
    return { rate: (JOBS * 1000) / (performance.now() - beganMs) };
  }
  const { manager } = managerOn(sqliteFile(), { count: threads });
  await manager.start();
  await fill(manager, 10 * threads, "crunch", DATA);
  await drainedTo(manager);
  const ask = async () => (await fetch(`${manager.url}/v1/queues`)).json();
  await ask();
  const answersMs: number[] = [];
  const beganMs = performance.now();
  await fill(manager, JOBS, "crunch", DATA);
  const drained = drainedTo(manager).then(() => performance.now() - beganMs);
  while ((await Promise.race([drained, setTimeout(API_GAP_MS)])) === undefined) {
    const askedMs = performance.now();
    await ask();
    answersMs.push(performance.now() - askedMs);
  }
  return { rate: (JOBS * 1000) / (await drained), apiP99: quantile(answersMs, 0.99) };
}
