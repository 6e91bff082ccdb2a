import type { JobCounts, JobState } from "./job.ts";
import type { AgeBand, QueueMetrics } from "./scaling.ts";

export const OLDEST_SAMPLE = 256;
export const ACTIVITY_SAMPLE = 256;

/** The waiting jobs whose wait counts against the target: none that a pause, hold or rate limit keeps back. */
export interface Backlog {
  jobs: number;
  /** Oldest first, `OLDEST_SAMPLE` at most. */
  oldestWaitsSeconds: number[];
}

/** What the store knows of one queue, over all its sources. */
export interface QueueSnapshot {
  /** For each source. A due job counts as waiting. */
  sources: Record<string, { paused: boolean; jobs: JobCounts }>;
  /** Every source is paused. */
  paused: boolean;
  /** Waiting jobs that could start now, given a worker: none that a pause, hold, rate limit or `maxActive` keeps back. */
  startable: number;
  /** How long the oldest startable jobs have waited, oldest first, `OLDEST_SAMPLE` at most. */
  oldestWaitsSeconds: number[];
  /**
   * Only while more jobs wait than a cap on running jobs has room for: all of them, the startable ones included. The cap
   * is `jobs.maxActive` or another library's equivalent, and `maxActive` is how many jobs it lets run at once.
   */
  backlog?: Backlog & { maxActive: number };
  /** Why some waiting jobs are not startable. It is `max-active` only while that many jobs are running. */
  heldBy?: "hold" | "rate-limit" | "max-active";
  /** Waiting jobs that their key's limit keeps back, if there are any. They are neither startable nor in the backlog. */
  heldByKeys?: number;
  /** How many jobs have ever become ready, retries included. One that its key holds counts once it is let in. Only its growth matters. */
  arrivals: number;
  /** Delayed jobs that will come due, soonest first, in a bounded number of groups. Absent when none is known. */
  upcoming?: UpcomingJobs[];
}

/** `count` jobs, of which the first becomes ready in this many seconds. */
export interface UpcomingJobs {
  inSeconds: number;
  count: number;
}

/** A worker of another system, as far as that system's own records name it. */
export interface SeenWorker {
  hostname?: string;
  pid?: number;
  runningJobs: number;
  /** Nothing shows that it takes this queue's jobs and not another's. A fleet can still know it for one of its own. */
  isUnattributed?: boolean;
}

/** One queue's workers at one moment, on one host or summed over all. */
export interface WorkerCensus {
  starting: number;
  /** Ready, with no job. */
  idle: number;
  /** With at least one job, and not retiring. */
  busy: number;
  /** Finishing their jobs before they exit. */
  retiring: number;
  /** How long the running jobs have run, oldest first. */
  runningAges: AgeBand[];
}

/** What one queue's workers did since the last look. Each list is a fair sample of `ACTIVITY_SAMPLE` at most. */
export interface Activity {
  started: number;
  /** Of those, how many started within the wait target. */
  startedOnTime: number;
  completed: number;
  /** Failed attempts, not failed jobs. */
  failed: number;
  waitsSeconds: number[];
  jobsSeconds: number[];
  /** From requesting a worker until it was ready. */
  startupsSeconds: number[];
  workerSeconds: number;
  /** The part of `workerSeconds` with at least one job running. */
  busySeconds: number;
}

/** Everything that a decision about one queue may rest on, in production and in the simulator alike. */
export interface Observation {
  nowSeconds: number;
  snapshot: QueueSnapshot;
  workers: WorkerCensus;
  activity: Activity;
  resources: QueueMetrics["resources"];
  /** What a start-up is taken to last until one has been measured. Absent for threads. */
  assumedStartupSeconds?: number;
}

/** How many workers a host can hold, and the sum behind it. */
export interface HostCapacity {
  /** Null when limits are off. */
  maxWorkers: number | null;
  limitedBy: "cpu" | "memory" | null;
  cpuPercent: number;
  /** The part of `cpuPercent` that other programs use. Older versions of millrace leave it out. */
  otherCpuPercent?: number;
  /** Other programs' use of the CPU is what sets `maxWorkers`. */
  isCrowded?: true;
  memoryPercent: number;
  /** The arithmetic, in words. */
  explanation: string;
}

export function emptyActivity(): Activity {
  return {
    started: 0,
    startedOnTime: 0,
    completed: 0,
    failed: 0,
    waitsSeconds: [],
    jobsSeconds: [],
    startupsSeconds: [],
    workerSeconds: 0,
    busySeconds: 0,
  };
}

/** At most `size` of the values, taken at even steps. */
export function evenSample(values: number[], size: number): number[] {
  const stride = Math.ceil(values.length / size);
  return stride > 1 ? values.filter((_, index) => index % stride === 0) : values;
}

export function emptyCensus(): WorkerCensus {
  return { starting: 0, idle: 0, busy: 0, retiring: 0, runningAges: [] };
}

/** `maxActive` limits how many jobs run at once, but the rest still wait against the target, so they are demand too. */
export function backlogOf({ paused, backlog, startable, oldestWaitsSeconds }: QueueSnapshot): Backlog {
  return paused ? { jobs: 0, oldestWaitsSeconds: [] } : (backlog ?? { jobs: startable, oldestWaitsSeconds });
}

/** Over all sources, paused ones included. */
export function countJobs({ sources }: QueueSnapshot, state: JobState): number {
  return Object.values(sources).reduce((sum, { jobs }) => sum + jobs[state], 0);
}

/** The count that a decision raises or lowers. */
export function currentWorkers(census: WorkerCensus): number {
  return census.starting + census.idle + census.busy;
}

const RUNNING_BANDS = 16;

/** Sums up another system's running jobs in bands of equal count. `ageSecondsAt(0)` is the age of the oldest. */
export function bandsOfEqualCount(jobs: number, ageSecondsAt: (index: number) => number): AgeBand[] {
  const size = Math.ceil(jobs / RUNNING_BANDS);
  const bands: AgeBand[] = [];
  for (let index = 0; index < jobs; index += size) {
    bands.push({ ageSeconds: ageSecondsAt(index), count: Math.min(size, jobs - index) });
  }
  return bands;
}
