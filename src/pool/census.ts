import { emptyCensus, type WorkerCensus } from "../model/observation.ts";
import { toBands } from "../scaling/signals/ages.ts";
import type { Assignment } from "./assignment.ts";
import type { Pool } from "./pool.ts";

export function takeCensus<A extends Assignment>({ workers, queued }: Pool<A>, nowMs: number): WorkerCensus {
  const census = { ...emptyCensus(), starting: queued };
  const agesSeconds: number[] = [];
  for (const worker of workers) {
    if (worker.retiring) census.retiring++;
    else if (worker.phase === "starting") census.starting++;
    else if (worker.running.size > 0) census.busy++;
    else census.idle++;
    for (const { sentAtMs } of worker.running.values()) agesSeconds.push((nowMs - sentAtMs) / 1000);
  }
  census.runningAges = toBands(agesSeconds.sort((a, b) => b - a));
  return census;
}
