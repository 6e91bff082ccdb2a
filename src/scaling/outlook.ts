import type { AgeBand } from "../model/scaling.ts";
import { jobsIn } from "./signals/ages.ts";
import type { Durations } from "./signals/durations.ts";
import { type Detail, type DetailedContext, detailOf } from "./signals/signals.ts";

/** No job holds its place in a worker for less than this, whatever its handler takes. */
const MIN_JOB_SECONDS = 1e-5;

/** How many waiting jobs the workers at hand can be expected to start, and by when. A slot runs one job at a time. */
export class Outlook {
  readonly #times: Durations;
  readonly #detail: Detail;
  readonly #running: AgeBand[];
  readonly #concurrency: number;
  readonly #freeSlots: number;
  readonly #readyInSeconds: number;
  /** Running jobs that have outlasted every finished one, and so count as samples too, at their present age. */
  readonly #outlasting: AgeBand[];

  constructor(context: DetailedContext) {
    const { metrics, queue, currentWorkers } = context;
    const detail = detailOf(context);
    this.#detail = detail;
    this.#times = detail.jobTimes;
    this.#concurrency = queue.workers.concurrency;
    this.#running = withoutOldest(metrics.runningAges, detail.retiring);
    this.#freeSlots = Math.max(0, (currentWorkers - detail.starting) * this.#concurrency - jobsIn(this.#running));
    this.#readyInSeconds = Math.max(0, metrics.startupSeconds - detail.startingForSeconds);
    const outlasting = metrics.runningAges.filter(
      (band) => this.#times.countUpTo(band.ageSeconds) === this.#times.size,
    );
    this.#outlasting = this.#times.size === 0 ? outlasting.slice(0, 1) : outlasting;
  }

  /** Whether any job has finished or is running. */
  get isInformed(): boolean {
    return this.#times.size > 0 || this.#outlasting.length > 0;
  }

  /** The mean job time, with each job counted for `capSeconds` at most. */
  meanJobSeconds(capSeconds = Number.MAX_VALUE): number {
    const shorter = this.#times.countUpTo(capSeconds);
    let jobs = this.#times.size;
    let sum = this.#times.sumOfShortest(shorter) + (jobs - shorter) * capSeconds;
    for (const { ageSeconds, count } of this.#outlasting) {
      jobs += count;
      sum += count * Math.min(ageSeconds, capSeconds);
    }
    return Math.max(MIN_JOB_SECONDS, sum / Math.max(1, jobs));
  }

  /** Jobs that a free slot starts within `seconds`: t / E[min(job time, t)], a lower bound from renewal theory. */
  startsBySlot(seconds: number): number {
    return seconds > 0 ? Math.max(1, seconds / this.meanJobSeconds(seconds)) : 1;
  }

  /** Jobs that the present workers start within `seconds`: those that are certain, and those that depend on luck. */
  startsWithin(seconds: number): { certain: number; likely: number } {
    const startingSlots = this.#detail.starting * this.#concurrency;
    const certain = this.#freeSlots + startingSlots;
    let likely = this.#freeSlots * (this.startsBySlot(seconds) - 1);
    likely += startingSlots * (this.startsBySlot(seconds - this.#readyInSeconds) - 1);
    for (const band of this.#running) likely += band.count * this.#startsAfter(band.ageSeconds, seconds);
    return { certain, likely };
  }

  /** Jobs that a slot starts within `seconds`, if its present job has run for `ageSeconds`. */
  #startsAfter(ageSeconds: number, seconds: number): number {
    const times = this.#times;
    const shorter = times.countUpTo(ageSeconds);
    // A job that has outlasted all others is taken to need as long again.
    if (shorter === times.size)
      return seconds > ageSeconds ? this.startsBySlot(seconds - ageSeconds) * (1 - ageSeconds / seconds) : 0;
    const ending = times.countUpTo(ageSeconds + seconds) - shorter;
    if (ending === 0) return 0;
    const endsAtAge = (times.sumOfShortest(shorter + ending) - times.sumOfShortest(shorter)) / ending;
    const chance = ending / (times.size - shorter + 0.5);
    return chance * this.startsBySlot(seconds - (endsAtAge - ageSeconds));
  }
}

/** Retiring workers take no more jobs, and they are the ones whose jobs have run longest. */
function withoutOldest(bands: AgeBand[], jobs: number): AgeBand[] {
  if (jobs === 0) return bands;
  let left = jobs;
  return bands.flatMap(({ ageSeconds, count }) => {
    const dropped = Math.min(left, count);
    left -= dropped;
    return dropped < count ? [{ ageSeconds, count: count - dropped }] : [];
  });
}
