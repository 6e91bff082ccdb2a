import type { UpcomingJobs } from "../../model/observation.ts";
import { UPCOMING_SECONDS } from "../../model/upcoming.ts";
import type { ControlStore, DueCount } from "../../store/ports.ts";
import { RecurringDocuments } from "./documents.ts";

const RECOUNT_MS = 10_000;
/** How many different times are known for one source. Lines of five fields cannot name more than 15. */
const MAX_TIMES = 60;

/**
 * Gives a function that tells, by source, when the recurring jobs that were set at run time will next be added. The store
 * counts them, so no entry is read. Only each entry's next occurrence is known.
 */
export function upcomingRunTimeRecurring(control: ControlStore) {
  const documents = new RecurringDocuments(control);
  let counted: { atMs: number; bySource: [string, DueCount[]][] } | undefined;

  async function count(sources: readonly string[], nowMs: number): Promise<[string, DueCount[]][]> {
    const query = { afterMs: nowMs, untilMs: nowMs + UPCOMING_SECONDS * 1000, limit: MAX_TIMES };
    if ((await documents.due(query.untilMs, 1)).length === 0) return [];
    return Promise.all(sources.map(async (source) => [source, await documents.countDue(source, query)]));
  }

  return async (sources: readonly string[], nowMs: number): Promise<Map<string, UpcomingJobs[]>> => {
    if (!counted || Math.abs(nowMs - counted.atMs) >= RECOUNT_MS) {
      counted = { atMs: nowMs, bySource: await count(sources, nowMs) };
    }
    const ahead = (counts: DueCount[]) =>
      counts.flatMap(({ atMs, count }) => (atMs > nowMs ? [{ inSeconds: (atMs - nowMs) / 1000, count }] : []));
    return new Map(counted.bySource.map(([source, counts]) => [source, ahead(counts)]));
  };
}
