// A cycle counts the leader's workers first, and gets the store's snapshot several round trips later. A job that starts in
// between is in neither: it was not yet running at the count, and no longer waits in the snapshot. Its worker would seem idle
// and be let go. A count that is only taken afterwards errs the other way, as it also has jobs that the snapshot shows waiting.
import { addCensus, type Host, sumByQueue } from "../../cluster/report.ts";
import { countJobs, type QueueSnapshot, type WorkerCensus } from "../../model/observation.ts";
import { jobsIn, splitAt } from "../../scaling/signals/ages.ts";

/** Counts the leader's own workers of a queue again. */
export type Recount = (queue: string) => WorkerCensus | undefined;

/** The first host is the leader. Its census gains the jobs that have started since, as far as the snapshots show them as active. */
export function withJobsStartedSince(
  [leader, ...others]: Host[],
  snapshots: Map<string, QueueSnapshot | undefined>,
  recount: Recount,
): Host[] {
  if (!leader) return [];
  const elsewhere = sumByQueue(
    others.map((host) => host.census),
    addCensus,
  );
  const census = leader.census.map(([queue, counted]): [string, WorkerCensus] => {
    const snapshot = snapshots.get(queue);
    const activeHere = (snapshot ? countJobs(snapshot, "active") : 0) - runningIn(elsewhere.get(queue));
    if (activeHere <= runningIn(counted)) return [queue, counted];
    const recounted = recount(queue);
    if (!recounted || runningIn(recounted) <= runningIn(counted)) return [queue, counted];
    return [queue, withAtMost(activeHere, recounted)];
  });
  return [{ ...leader, census }, ...others];
}

function runningIn(census: WorkerCensus | undefined): number {
  return jobsIn(census?.runningAges ?? []);
}

/** Leaves out the jobs that started last. Their workers count as idle. */
function withAtMost(jobs: number, census: WorkerCensus): WorkerCensus {
  const [runningAges] = splitAt(census.runningAges, jobs);
  const busy = Math.min(census.busy, jobs);
  return { ...census, runningAges, busy, idle: census.idle + census.busy - busy };
}
