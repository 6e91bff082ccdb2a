import { backlogOf, countJobs, currentWorkers, type Observation } from "../../model/observation.ts";
import type { QueueConfig } from "../../model/queue.ts";
import type { QueueMetrics } from "../../model/scaling.ts";
import { Memory } from "../learning/memory.ts";
import { waitingAges } from "./ages.ts";
import type { Detail } from "./detail.ts";
import { Durations } from "./durations.ts";
import { Lately } from "./lately.ts";
import { Outcomes } from "./outcomes.ts";
import { RunningTotal } from "./running-total.ts";
import { Startups } from "./startups.ts";
import { trendOf } from "./trend.ts";

/** Rates are averages over this long. */
export function rateWindowSeconds(queue: QueueConfig): number {
  return Math.max(queue.sla.targetSeconds, 4 * queue.scaling.intervalSeconds);
}

const MARKS_A_WINDOW = 16;
const SAMPLES = 256;
/** An observation that comes this many times later than usual shows that the whole process was held up. */
const HELD_UP = 4;
/** Slow start-ups bring decisions forward by this share of the target at most, since starting more at once slows them further. */
const MAX_STARTUP_ALLOWANCE = 1 / 3;
/** A slow start-up is remembered for this many rate windows. */
const STARTUP_MEMORY = 4;

/**
 * Local processes load their code on the same few cores, so a crowd of them is ready one after another and not together. This is
 * how long it would take to start those that the flow of jobs calls for. It is 0 once there are enough.
 */
function rampSeconds({ fleet, sla, workers }: QueueConfig, metrics: QueueMetrics, paceSeconds: number): number {
  if (fleet !== "command") return 0;
  const jobsASecond = metrics.arrivalRate + metrics.depth.waiting / sla.targetSeconds;
  const needed = (jobsASecond * Math.max(metrics.jobSeconds.mean, paceSeconds)) / workers.concurrency;
  return Math.max(0, needed - metrics.activeWorkerCount) * metrics.startupSeconds;
}

/** Turns one queue's observations into metrics, in bounded memory, however often and unevenly they come. */
export class Signals {
  readonly outcomes = new Outcomes();
  readonly memory = new Memory();
  readonly #arrivals = new RunningTotal();
  readonly #attempts = new RunningTotal();
  readonly #jobTimes = new Durations(SAMPLES);
  readonly #waits = new Durations(SAMPLES);
  readonly #startups = new Startups();
  readonly #lately = new Lately();
  #previous: { nowSeconds: number; arrivals: number } | undefined;
  /** Its own clock, which never runs backwards. */
  #seconds = 0;
  #elapsedSeconds = 0;
  #startedAtSeconds = 0;

  read(queue: QueueConfig, observation: Observation): { metrics: QueueMetrics; detail: Detail } {
    const { snapshot, workers, resources } = observation;
    const arrived = this.#record(queue, observation);
    const windowSeconds = rateWindowSeconds(queue);
    const jobTimes = this.#jobTimes;
    const assumedSeconds = this.memory.measuredStartupSeconds ?? observation.assumedStartupSeconds;
    const startupSeconds = this.#startups.usualSeconds(queue.sla.targetSeconds, assumedSeconds);
    const backlog = backlogOf(snapshot);
    const metrics: QueueMetrics = {
      arrivalRate: this.#arrivals.rate(windowSeconds),
      processingRate: this.#attempts.rate(windowSeconds),
      failureRate: this.outcomes.failureRate,
      recentFailures: this.outcomes.recentFailures,
      activeWorkerCount: currentWorkers(workers),
      busyWorkerCount: workers.busy,
      startupSeconds,
      jobSeconds: jobTimes.percentiles,
      waitSeconds: this.#waits.percentiles,
      waitingAges: waitingAges(backlog, this.#arrivals),
      runningAges: workers.runningAges,
      depth: { waiting: backlog.jobs, oldestWaitSeconds: backlog.jobs > 0 ? (backlog.oldestWaitsSeconds[0] ?? 0) : 0 },
      trend: trendOf(this.#arrivals, windowSeconds, queue.scaling),
      resources,
    };
    const slowSeconds = Math.max(this.#startups.slowSeconds, rampSeconds(queue, metrics, this.#lately.paceSeconds));
    const sources = Object.keys(snapshot.sources);
    const detail: Detail = {
      jobTimes,
      learner: this.memory.record(queue, observation, arrived, startupSeconds),
      sampledSeconds: this.#attempts.ageOfLatest(SAMPLES),
      paceSeconds: this.#lately.paceSeconds,
      isManagerBound: this.#lately.isManagerBound,
      arrivals: this.#arrivals,
      overtakingRate: this.#lately.overtakingRate,
      slowStartupSeconds: Math.max(
        Math.min(slowSeconds, startupSeconds + queue.sla.targetSeconds * MAX_STARTUP_ALLOWANCE),
        startupSeconds,
      ),
      starting: workers.starting,
      startingForSeconds: this.#startups.underWaySeconds,
      retiring: workers.retiring,
      heldBy: snapshot.heldBy,
      heldByKeys: snapshot.heldByKeys ?? 0,
      activeInStore: queue.observe || sources.length === 0 ? undefined : countJobs(snapshot, "active"),
      maxActive: Math.min(queue.jobs.maxActive ?? Infinity, snapshot.backlog?.maxActive ?? Infinity),
    };
    return { metrics, detail };
  }

  /** Returns how many jobs have arrived since the last observation. */
  #record(queue: QueueConfig, observation: Observation): number {
    const { nowSeconds, snapshot, workers, activity } = observation;
    // The first observation counts no arrivals: jobs that were already there say nothing about the rate.
    const previous = this.#previous ?? { nowSeconds, arrivals: snapshot.arrivals };
    this.#previous = { nowSeconds, arrivals: snapshot.arrivals };
    const elapsedSeconds = Math.max(0, nowSeconds - previous.nowSeconds);
    this.#seconds += elapsedSeconds;

    const stepSeconds = rateWindowSeconds(queue) / MARKS_A_WINDOW;
    const arrived = Math.max(0, snapshot.arrivals - previous.arrivals);
    this.#arrivals.add(this.#seconds, arrived, stepSeconds);
    this.#attempts.add(this.#seconds, activity.completed + activity.failed, stepSeconds);
    // Whatever held up the loop held up the jobs too. Their times are left out, or they would skew the sample for long.
    const wasHeldUp = elapsedSeconds > HELD_UP * Math.max(queue.scaling.intervalSeconds, this.#elapsedSeconds);
    if (!wasHeldUp || this.#jobTimes.size < SAMPLES) this.#jobTimes.add(activity.jobsSeconds);
    this.#elapsedSeconds = elapsedSeconds;
    this.#waits.add(activity.waitsSeconds);
    this.#startups.add(
      elapsedSeconds,
      workers.starting,
      activity.startupsSeconds,
      STARTUP_MEMORY * rateWindowSeconds(queue),
    );
    this.outcomes.add(nowSeconds, activity.completed, activity.failed);
    this.#lately.add(queue, observation, elapsedSeconds, rateWindowSeconds(queue));

    if (activity.started > 0) this.#startedAtSeconds = this.#seconds;
    if (this.#seconds - this.#startedAtSeconds > queue.sla.windowSeconds) this.#waits.clear();
    const isAtRest = snapshot.startable === 0 && workers.runningAges.length === 0;
    if (isAtRest && this.#attempts.quietSeconds > queue.sla.windowSeconds) this.outcomes.forget();
    return arrived;
  }
}
