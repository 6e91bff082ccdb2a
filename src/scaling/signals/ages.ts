import type { Backlog } from "../../model/observation.ts";
import type { AgeBand } from "../../model/scaling.ts";
import type { RunningTotal } from "./running-total.ts";

const MAX_BANDS = 24;
/** Of the waiting jobs beyond the store's sample. */
const UNSAMPLED_BANDS = 8;

/** Sums up ages, oldest first, in bands of equal width. A band has its oldest job's age, so no job seems younger. */
export function toBands(agesSeconds: readonly number[]): AgeBand[] {
  const oldest = agesSeconds[0] ?? 0;
  const width = agesSeconds.length <= MAX_BANDS ? 0 : (oldest - (agesSeconds.at(-1) ?? 0)) / (MAX_BANDS - 1);
  const bands: AgeBand[] = [];
  let band: AgeBand | undefined;
  for (const ageSeconds of agesSeconds) {
    if (band && band.ageSeconds - ageSeconds <= width) band.count += 1;
    else {
      band = { ageSeconds, count: 1 };
      bands.push(band);
    }
  }
  return bands;
}

export function jobsIn(bands: readonly AgeBand[]): number {
  let jobs = 0;
  for (const band of bands) jobs += band.count;
  return jobs;
}

/** The store gives only the oldest waits. The other jobs are taken to be the latest arrivals, whose times are known. */
export function waitingAges(backlog: Backlog, arrivals: RunningTotal): AgeBand[] {
  const sampled = backlog.oldestWaitsSeconds.slice(0, backlog.jobs);
  const bands = toBands(sampled);
  let left = backlog.jobs - sampled.length;
  const size = Math.ceil(left / UNSAMPLED_BANDS);
  for (; left > 0; left -= size) {
    const ageSeconds = Math.min(arrivals.ageOfLatest(left), sampled.at(-1) ?? 0);
    bands.push({ ageSeconds, count: Math.min(size, left) });
  }
  return bands;
}

/** Retiring workers take no more jobs, and they are the ones whose jobs have run longest. This leaves those jobs out. */
export function withoutOldest(bands: AgeBand[], jobs: number): AgeBand[] {
  if (jobs <= 0) return bands;
  let left = jobs;
  return bands.flatMap(({ ageSeconds, count }) => {
    const dropped = Math.min(left, count);
    left -= dropped;
    return dropped < count ? [{ ageSeconds, count: count - dropped }] : [];
  });
}

/** The oldest `jobs` jobs, and the rest. */
export function splitAt(bands: AgeBand[], jobs: number): [AgeBand[], AgeBand[]] {
  const [first, rest]: [AgeBand[], AgeBand[]] = [[], []];
  let left = jobs;
  for (const { ageSeconds, count } of bands) {
    const taken = Math.min(left, count);
    left -= taken;
    if (taken > 0) first.push({ ageSeconds, count: taken });
    if (taken < count) rest.push({ ageSeconds, count: count - taken });
  }
  return [first, rest];
}
