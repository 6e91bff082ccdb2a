import type { WorkerCensus } from "../../model/observation.ts";
import type { QueueReading } from "../../readers/reader.ts";
import { jobsIn, withoutOldest } from "../../scaling/signals/ages.ts";
import type { FleetCensus } from "./fleet-link.ts";

/**
 * Joins what a fleet says of its workers with what the queue says of their jobs. With no fleet, the workers are those that
 * the queue's records name, or else the fewest that could run its running jobs.
 */
export function censusOf(reading: QueueReading, fleet: FleetCensus | undefined, concurrency: number): WorkerCensus {
  const { snapshot, workers = [] } = reading;
  const seen = workers.filter((each) => !each.isUnattributed);
  const running = jobsIn(reading.runningAges);
  // The workers' own records may be some seconds old, so no more are at work than there are jobs.
  const seenAtWork = Math.min(running, seen.filter((each) => each.runningJobs > 0).length);
  const atWork = Math.max(Math.ceil(running / concurrency), seenAtWork);
  const { starting, ready, retiring } = fleet ?? { starting: 0, ready: seen.length || atWork, retiring: 0 };
  // A worker that is retiring lives on because it has a job. It cannot be called back, so that job is no reason for another.
  const busy = Math.min(ready, Math.max(0, atWork - retiring));
  const finishing = snapshot.startable > 0 ? 0 : Math.min(retiring * concurrency, running - ready * concurrency);
  return { starting, idle: ready - busy, busy, retiring, runningAges: withoutOldest(reading.runningAges, finishing) };
}
