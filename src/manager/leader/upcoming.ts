import { upcomingRecurring } from "../../control/recurring/upcoming.ts";
import type { UpcomingJobs } from "../../model/observation.ts";
import type { RecurringJob } from "../../model/status.ts";
import { withUpcoming } from "../../model/upcoming.ts";
import type { Observed } from "./observe.ts";

/**
 * Gives a function that adds the recurring jobs, which no queue holds before their time, to each queue's upcoming jobs.
 * `jobs` are the config's, and `setAtRunTime` has the others' occurrences by source.
 */
export function createRecurringForecast() {
  let known: { jobs: readonly RecurringJob[]; at: ReturnType<typeof upcomingRecurring> } | undefined;

  return (
    observed: Observed,
    jobs: readonly RecurringJob[],
    nowMs: number,
    setAtRunTime = new Map<string, UpcomingJobs[]>(),
  ): Observed => {
    if (jobs.length === 0 && setAtRunTime.size === 0) return observed;
    if (known?.jobs !== jobs) known = { jobs, at: upcomingRecurring(jobs) };
    const bySource = known.at(nowMs);
    const queues = observed.queues.map((each) => {
      const { snapshot } = each.observation;
      const upcoming = Object.entries(snapshot.sources).flatMap(([source, { paused }]) =>
        paused ? [] : [...(bySource.get(source) ?? []), ...(setAtRunTime.get(source) ?? [])],
      );
      return { ...each, observation: { ...each.observation, snapshot: withUpcoming(snapshot, upcoming) } };
    });
    return { ...observed, queues };
  };
}
