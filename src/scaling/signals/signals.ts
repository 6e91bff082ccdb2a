import { currentWorkers, type Observation, type QueueSnapshot } from "../../model/observation.ts";
import type { QueueConfig } from "../../model/queue.ts";
import type { QueueMetrics, ScalingContext } from "../../model/scaling.ts";
import { waitingAges } from "./ages.ts";
import { Durations, RecentDurations } from "./durations.ts";
import { Outcomes } from "./outcomes.ts";
import { Tally } from "./tally.ts";
import { trendOf } from "./trend.ts";

/** What the built-in strategies know beyond the metrics, and is too bulky to publish with each decision. */
export interface Detail {
  jobTimes: Durations;
  arrivals: Tally;
  /** A start-up at its slowest of late. */
  slowStartupSeconds: number;
  starting: number;
  /** How long the starting workers have been at it, on average. */
  startingForSeconds: number;
  retiring: number;
  /** Workers with a job, on average since the last look. */
  meanBusy: number;
  heldBy: QueueSnapshot["heldBy"];
}

export interface DetailedContext extends ScalingContext {
  detail?: Detail;
}

/** A context that a user built has no detail; this makes do with its metrics. */
export function detailOf({ detail, metrics }: DetailedContext): Detail {
  if (detail) return detail;
  const { p50, p95, mean, samples } = metrics.jobSeconds;
  return {
    jobTimes: new Durations(samples > 0 ? [p50, p50, p50, mean, mean, mean, mean, p95] : []),
    arrivals: new Tally(),
    slowStartupSeconds: metrics.startupSeconds,
    starting: 0,
    startingForSeconds: 0,
    retiring: 0,
    meanBusy: metrics.busyWorkerCount,
    heldBy: undefined,
  };
}

/** Rates are averages over this long. */
export function rateWindowSeconds(queue: QueueConfig): number {
  return Math.max(queue.sla.targetSeconds, 4 * queue.scaling.intervalSeconds);
}

const MARKS_A_WINDOW = 16;
/** Until one is measured, a start-up is taken to last this share of the target, or a second if that is less. */
const UNMEASURED_STARTUP_SHARE = 0.1;

/** Turns one queue's observations into metrics, in bounded memory. */
export class Signals {
  readonly outcomes = new Outcomes();
  readonly #arrivals = new Tally();
  readonly #attempts = new Tally();
  readonly #jobTimes = new RecentDurations(256);
  readonly #waits = new RecentDurations(256);
  readonly #startups = new RecentDurations(16);
  #previous: { nowSeconds: number; arrivals: number; starting: number } | undefined;
  /** Its own clock, which never runs backwards. */
  #seconds = 0;
  #startedAt = 0;
  #startingForSeconds = 0;

  read(queue: QueueConfig, observation: Observation): { metrics: QueueMetrics; detail: Detail } {
    const { snapshot, workers, activity, resources } = observation;
    const elapsedSeconds = this.#record(queue, observation);
    const windowSeconds = rateWindowSeconds(queue);
    const jobTimes = this.#jobTimes.spread;
    const startups = this.#startups.spread.percentiles;
    const guess = Math.max(Math.min(1, queue.sla.targetSeconds * UNMEASURED_STARTUP_SHARE), this.#startingForSeconds);
    const startupSeconds = startups.samples > 0 ? startups.mean : guess;
    const waiting = snapshot.paused ? 0 : snapshot.startable;
    const metrics: QueueMetrics = {
      arrivalRate: this.#arrivals.rate(windowSeconds),
      processingRate: this.#attempts.rate(windowSeconds),
      failureRate: this.outcomes.failureRate,
      activeWorkerCount: currentWorkers(workers),
      busyWorkerCount: workers.busy,
      startupSeconds,
      jobSeconds: jobTimes.percentiles,
      waitSeconds: this.#waits.spread.percentiles,
      waitingAges: waiting > 0 ? waitingAges(snapshot, this.#arrivals) : [],
      runningAges: workers.runningAges,
      depth: { waiting, oldestWaitSeconds: waiting > 0 ? (snapshot.oldestWaitsSeconds[0] ?? 0) : 0 },
      trend: trendOf(this.#arrivals, windowSeconds, queue.scaling),
      resources,
    };
    const detail: Detail = {
      jobTimes,
      arrivals: this.#arrivals,
      slowStartupSeconds: Math.max(startups.p95, startupSeconds),
      starting: workers.starting,
      startingForSeconds: this.#startingForSeconds,
      retiring: workers.retiring,
      meanBusy: elapsedSeconds > 0 ? activity.busySeconds / elapsedSeconds : workers.busy,
      heldBy: snapshot.heldBy,
    };
    return { metrics, detail };
  }

  /** Returns the time since the last look. */
  #record(queue: QueueConfig, { nowSeconds, snapshot, workers, activity }: Observation): number {
    const present = { nowSeconds, arrivals: snapshot.arrivals, starting: workers.starting };
    const previous = this.#previous ?? present;
    this.#previous = present;
    const elapsedSeconds = Math.max(0, nowSeconds - previous.nowSeconds);
    this.#seconds += elapsedSeconds;

    const stepSeconds = rateWindowSeconds(queue) / MARKS_A_WINDOW;
    this.#arrivals.add(this.#seconds, Math.max(0, snapshot.arrivals - previous.arrivals), stepSeconds);
    this.#attempts.add(this.#seconds, activity.completed + activity.failed, stepSeconds);
    this.#jobTimes.add(activity.jobsSeconds);
    this.#waits.add(activity.waitsSeconds);
    this.#startups.add(activity.startupsSeconds);
    this.outcomes.add(nowSeconds, activity.completed, activity.failed);

    if (activity.started > 0) this.#startedAt = this.#seconds;
    if (this.#seconds - this.#startedAt > queue.sla.windowSeconds) this.#waits.clear();
    const isAtRest = snapshot.startable === 0 && workers.runningAges.length === 0;
    if (isAtRest && this.#attempts.quietSeconds > queue.sla.windowSeconds) this.outcomes.forget();

    // Workers that were not starting at the last look were requested just after it.
    const stillStarting = Math.max(0, previous.starting - activity.startupsSeconds.length);
    const carried = Math.min(1, stillStarting / Math.max(1, workers.starting)) * this.#startingForSeconds;
    this.#startingForSeconds = workers.starting > 0 ? carried + elapsedSeconds : 0;
    return elapsedSeconds;
  }
}
