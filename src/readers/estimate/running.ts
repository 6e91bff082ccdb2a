// Job times from what starts and ends. Both trackers keep to Little's law: the times that they give add up to the time for which
// jobs were seen running. So the load comes out right even where single times are rough.
import { ACTIVITY_SAMPLE, bandsOfEqualCount } from "../../model/observation.ts";
import type { AgeBand } from "../../model/scaling.ts";
import type { Ended, RunningJob } from "../look.ts";
import { sampleOf, Timeline, timeIn } from "./timeline.ts";

/** From the previous look to this one. */
export interface Span {
  fromMs: number;
  toMs: number;
}

/** The mean time of brief jobs is taken over about this many. */
const BRIEF_MEMORY = 256;

const keyOf = ({ id, attempt }: RunningJob) => `${attempt} ${id}`;

/** Times jobs that each look lists. A job is taken to start, and to end, halfway between two looks. */
export class ListedJobs {
  #jobs = new Map<string, { startedAtMs: number; looks: number; isTimed: boolean }>();
  /** Brief jobs are those that one look saw running, or none. One alone says little, so each is given the mean of all. */
  #brief = { jobs: 0, totalMs: 0 };

  /** What already runs began at an unknown time, so it is not timed. */
  constructor(jobs: RunningJob[], atMs: number) {
    for (const job of jobs) this.#jobs.set(keyOf(job), { startedAtMs: atMs, looks: 2, isTimed: false });
  }

  newAmong(jobs: RunningJob[]): RunningJob[] {
    return jobs.filter((job) => !this.#jobs.has(keyOf(job)));
  }

  /** `started` includes the jobs that also ended within the span. */
  advance(jobs: RunningJob[], started: number, { fromMs, toMs }: Span): Ended {
    const middleMs = (fromMs + toMs) / 2;
    const unseen = Math.max(0, started - this.newAmong(jobs).length);
    const gone = this.#jobs;
    this.#jobs = new Map();
    for (const key of new Set(jobs.map(keyOf))) {
      const job = gone.get(key) ?? { startedAtMs: middleMs, looks: 0, isTimed: true };
      this.#jobs.set(key, { ...job, looks: job.looks + 1 });
      gone.delete(key);
    }
    const timed = [...gone.values()].filter((job) => job.isTimed);
    const timesOf = (some: typeof timed) => some.map((job) => middleMs - job.startedAtMs);
    const longMs = timesOf(timed.filter((job) => job.looks > 1));
    const onceMs = timesOf(timed.filter((job) => job.looks === 1));
    const briefMs = this.#addBrief(unseen + onceMs.length, onceMs);
    const all = timed.length + unseen;
    const size = Math.min(all, ACTIVITY_SAMPLE);
    const timesMs = Array.from({ length: size }, (_, at) => longMs[Math.floor(((at + 0.5) * all) / size)] ?? briefMs);
    return { count: gone.size + unseen, timesMs };
  }

  /** Oldest first. Where most jobs are over between two looks, one that is seen for the first time has only just begun. */
  ages(nowMs: number): AgeBand[] {
    const { jobs, totalMs } = this.#brief;
    const newAgeMs = totalMs > 0 ? totalMs / jobs / 2 : Number.POSITIVE_INFINITY;
    const agesMs = [...this.#jobs.values()]
      .map(({ startedAtMs, looks }) => (looks > 1 ? nowMs - startedAtMs : Math.min(nowMs - startedAtMs, newAgeMs)))
      .sort((a, b) => b - a);
    return toBands(agesMs.length, (index) => agesMs[index] ?? 0);
  }

  #addBrief(jobs: number, seenMs: number[]): number {
    const kept = Math.exp(-jobs / BRIEF_MEMORY);
    const totalMs = this.#brief.totalMs * kept + seenMs.reduce((sum, ms) => sum + ms, 0);
    this.#brief = { jobs: this.#brief.jobs * kept + jobs, totalMs };
    return totalMs / Math.max(1, this.#brief.jobs);
  }
}

/** Times jobs of which only the number is known, as if they ended in the order they began. The mean is right; the spread is too narrow. */
export class CountedJobs {
  readonly #startTimes = new Timeline();
  /** How many of the oldest running jobs began at an unknown time. */
  #untimed: number;

  constructor(count: number, atMs: number) {
    this.#startTimes.push({ count, fromMs: atMs, toMs: atMs });
    this.#untimed = count;
  }

  get size(): number {
    return this.#startTimes.size;
  }

  startedAfter(atMs: number): number {
    return this.size - this.#startTimes.countBefore(atMs);
  }

  /** Keeps the jobs that run now out of the job times. */
  forgetStarts(): void {
    this.#untimed = this.size;
  }

  advance(count: number, started: number, span: Span): Ended {
    this.#startTimes.push({ count: started, ...span });
    const ends = { count: Math.max(0, this.size - count), ...span };
    const untimed = Math.min(this.#untimed, ends.count);
    this.#untimed -= untimed;
    this.#startTimes.take(untimed);
    const starts = sampleOf(this.#startTimes.take(ends.count - untimed), ACTIVITY_SAMPLE);
    return { count: ends.count, timesMs: starts.map(({ index, atMs }) => timeIn(ends, untimed + index) - atMs) };
  }

  ages(nowMs: number): AgeBand[] {
    const starts = sampleOf(this.#startTimes.cohorts, ACTIVITY_SAMPLE);
    return toBands(
      this.size,
      (index) => nowMs - (starts[Math.floor((index * starts.length) / this.size)]?.atMs ?? nowMs),
    );
  }
}

function toBands(jobs: number, ageMsAt: (index: number) => number): AgeBand[] {
  return bandsOfEqualCount(jobs, (index) => Math.max(0, ageMsAt(index)) / 1000);
}
