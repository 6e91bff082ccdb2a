import type { AgeBand } from "../model/scaling.ts";
import { jobsIn, withoutOldest } from "./signals/ages.ts";
import { type Detail, type DetailedContext, detailOf } from "./signals/detail.ts";
import type { Durations } from "./signals/durations.ts";
import { isSlowToStart } from "./signals/startups.ts";

/** No job is taken to be quicker than this, so that a pace is always finite. */
const MIN_JOB_SECONDS = 1e-5;
/** Where starts are slow, and until a job has been seen, each is taken to last this long. */
const UNSEEN_JOB_SECONDS = 1;

/**
 * How many waiting jobs the workers at hand can be expected to start, and by when. A slot runs one job at a time, and
 * a worker has `workers.concurrency` slots.
 */
export class Outlook {
  readonly detail: Detail;
  /** Slots that will take a job without waiting for another to end: the free ones, and those of starting workers. */
  readonly openSlots: number;
  /** Workers start so slowly that the first ones asked for must be nearly enough. */
  readonly isSlowToStart: boolean;
  readonly #times: Durations;
  readonly #running: AgeBand[];
  readonly #startingSlots: number;
  readonly #readyInSeconds: number;
  /** Running jobs that count as samples too, at their present age. Without them, only the quick jobs would be known. */
  readonly #unfinished: AgeBand[];
  /** The longest finished job counts for this long at most: alone, it held one slot through the sample's period. */
  readonly #outlierSeconds: number;

  constructor(context: DetailedContext) {
    const { metrics, queue, currentWorkers } = context;
    const { concurrency } = queue.workers;
    const detail = detailOf(context);
    this.detail = detail;
    this.isSlowToStart = isSlowToStart(queue, metrics.startupSeconds);
    this.#times = detail.jobTimes;
    const ages = detail.isManagerBound ? [{ ageSeconds: 0, count: jobsIn(metrics.runningAges) }] : metrics.runningAges;
    this.#running = withoutOldest(ages, detail.retiring);
    this.#startingSlots = detail.starting * concurrency;
    this.openSlots = Math.max(this.#startingSlots, currentWorkers * concurrency - jobsIn(this.#running));
    this.#readyInSeconds = Math.max(0, metrics.startupSeconds - detail.startingForSeconds);
    const { size } = this.#times;
    const secondLongest =
      size > 1 ? this.#times.sumOfShortest(size - 1) - this.#times.sumOfShortest(size - 2) : Infinity;
    this.#outlierSeconds = Math.max(secondLongest, detail.sampledSeconds);
    // A job that began before the sample's period is no part of it: one stuck job must not outweigh thousands.
    const outlasts = ({ ageSeconds }: AgeBand) =>
      ageSeconds > this.#times.longest && ageSeconds <= detail.sampledSeconds;
    this.#unfinished = this.#times.size === 0 ? ages.slice(0, 1) : ages.filter(outlasts);
  }

  /** The mean job time, with each job counted for `capSeconds` at most. */
  meanJobSeconds(capSeconds = Number.MAX_VALUE): number {
    const shorter = this.#times.countUpTo(capSeconds);
    let jobs = this.#times.size;
    let sum = this.#times.sumOfShortest(shorter) + (jobs - shorter) * capSeconds;
    sum -= Math.max(0, Math.min(this.#times.longest, capSeconds) - this.#outlierSeconds);
    for (const { ageSeconds, count } of this.#unfinished) {
      jobs += count;
      sum += count * Math.min(ageSeconds, capSeconds);
    }
    if (jobs === 0 && this.isSlowToStart) return Math.min(UNSEEN_JOB_SECONDS, capSeconds);
    return Math.max(MIN_JOB_SECONDS, sum / Math.max(1, jobs));
  }

  /**
   * Jobs that an open slot starts within `seconds`: t ÷ E[min(job time, t)], a lower bound from renewal theory that
   * holds for any spread of job times. Each job is taken to last at least `leastJobSeconds`.
   */
  startsBySlot(seconds: number, leastJobSeconds: number): number {
    return seconds > 0 ? Math.max(1, seconds / Math.max(leastJobSeconds, this.meanJobSeconds(seconds))) : 1;
  }

  /** Jobs that start within `seconds` because others end. Unlike those that take the open slots, this is only an estimate. */
  followersWithin(seconds: number, leastJobSeconds: number): number {
    const freeSlots = this.openSlots - this.#startingSlots;
    let starts = freeSlots * (this.startsBySlot(seconds, leastJobSeconds) - 1);
    starts += this.#startingSlots * (this.startsBySlot(seconds - this.#readyInSeconds, leastJobSeconds) - 1);
    for (const { ageSeconds, count } of this.#running) {
      starts += count * this.#startsAfter(ageSeconds, seconds, leastJobSeconds);
    }
    return starts;
  }

  /** For one busy slot: the chance that a job of this age ends in time, times the starts that would follow. */
  #startsAfter(ageSeconds: number, seconds: number, leastJobSeconds: number): number {
    const times = this.#times;
    if (ageSeconds >= times.longest) {
      // It has outlasted every known job, so it is taken to need as long again.
      if (seconds <= ageSeconds) return 0;
      return (1 - ageSeconds / seconds) * this.startsBySlot(seconds - ageSeconds, leastJobSeconds);
    }
    const shorter = times.countUpTo(ageSeconds);
    const ending = times.countUpTo(ageSeconds + seconds) - shorter;
    if (ending === 0) return 0;
    const endsAtAge = (times.sumOfShortest(shorter + ending) - times.sumOfShortest(shorter)) / ending;
    // The half job allows for one longer than any seen, which matters when few have been.
    const chance = ending / (times.size - shorter + 0.5);
    return chance * this.startsBySlot(seconds - (endsAtAge - ageSeconds), leastJobSeconds);
  }
}
