import { cronOf, nextOccurrenceMs } from "../../config/schema/cron.ts";
import type { UpcomingJobs } from "../../model/observation.ts";
import type { RecurringJob } from "../../model/status.ts";
import { UPCOMING_SECONDS } from "../../model/upcoming.ts";

/** How many of a timetable's next occurrences are known. One that comes oftener than this shows is a steady load. */
const MAX_OCCURRENCES = 16;
/** Working out an occurrence is slow, so one call works out this many at most, and later calls go on from there. */
const OCCURRENCES_A_CALL = 200;

interface Timetable {
  job: Pick<RecurringJob, "cron" | "timeZone">;
  /** How many jobs each occurrence adds, by source. */
  counts: Map<string, number>;
  /** Soonest first. The last may be beyond `UPCOMING_SECONDS`. */
  nextMs: number[];
}

/** Gives a function that tells, by source, when these recurring jobs will next be added. */
export function upcomingRecurring(jobs: readonly RecurringJob[]): (nowMs: number) => Map<string, UpcomingJobs[]> {
  const timetables = timetablesOf(jobs);
  let lastMs = Number.NEGATIVE_INFINITY;
  return (nowMs) => {
    // After the clock was set back, there are earlier occurrences than those that are known.
    const keptAfterMs = nowMs < lastMs ? Number.POSITIVE_INFINITY : nowMs;
    lastMs = nowMs;
    for (const timetable of timetables) timetable.nextMs = timetable.nextMs.filter((atMs) => atMs > keptAfterMs);
    extend(timetables, nowMs);
    const bySource = new Map<string, UpcomingJobs[]>();
    for (const { counts, nextMs } of timetables) {
      for (const [source, count] of counts) {
        const upcoming = bySource.get(source) ?? [];
        for (const atMs of nextMs) upcoming.push({ inSeconds: (atMs - nowMs) / 1000, count });
        bySource.set(source, upcoming);
      }
    }
    return bySource;
  };
}

function timetablesOf(jobs: readonly RecurringJob[]): Timetable[] {
  const timetables = new Map<string, Timetable>();
  for (const job of jobs) {
    const key = `${job.cron} ${job.timeZone}`;
    const timetable: Timetable = timetables.get(key) ?? { job, counts: new Map(), nextMs: [] };
    timetable.counts.set(job.queue, (timetable.counts.get(job.queue) ?? 0) + 1);
    timetables.set(key, timetable);
  }
  return [...timetables.values()];
}

/** Every timetable gets its first occurrence before any gets its second. */
function extend(timetables: Timetable[], nowMs: number): void {
  let left = OCCURRENCES_A_CALL;
  for (let known = 0; known < MAX_OCCURRENCES; known++) {
    for (const { job, nextMs } of timetables) {
      const afterMs = nextMs.at(-1) ?? nowMs;
      if (nextMs.length !== known || afterMs > nowMs + UPCOMING_SECONDS * 1000) continue;
      nextMs.push(nextOccurrenceMs(cronOf(job.cron, job.timeZone), afterMs));
      if (--left === 0) return;
    }
  }
}
