import type { Job } from "../src/model/job.ts";

/** What a processor gets in place of BullMQ's `Job`. */
export interface BullMQJob<Data = unknown> {
  id: string;
  name: string;
  data: Data;
  opts: Record<string, unknown>;
  queueName: string;
  queueQualifiedName: string;
  timestamp: number;
  processedOn: number;
  delay: number;
  priority: number;
  progress: unknown;
  attemptsMade: number;
  attemptsStarted: number;
  stalledCounter: number;
  failedReason: string | undefined;
  stacktrace: string[];
  parent: { id: string; queueKey: string } | undefined;
  parentKey: string | undefined;
  repeatJobKey: string | undefined;
  deduplicationId: string | undefined;
  updateProgress(progress: unknown): Promise<void>;
  /** Later attempts get the new data. It is kept as the job's checkpoint. */
  updateData(data: Data): Promise<void>;
  /** Writes to millrace's log. */
  log(row: string): Promise<number>;
  /** As in BullMQ, follow it by throwing a `DelayedError`. */
  moveToDelayed(timestamp: number, token?: string): Promise<void>;
  /** As in BullMQ, follow it by throwing a `WaitingError`. */
  moveToWait(token?: string): Promise<number>;
  /** Does nothing: the manager renews the lease. */
  extendLock(token?: string, duration?: number): Promise<number>;
  /** Makes this attempt the last. */
  discard(): void;
  getChildrenValues<Value = unknown>(): Promise<Record<string, Value>>;
  getIgnoredChildrenFailures(): Promise<Record<string, string>>;
  getState(): Promise<"active">;
  isActive(): Promise<boolean>;
}

/** The job's hash, under BullMQ's own names, as the Redis store hands it over. Children are lists of key, value, … */
type Stored = Partial<Record<StoredText, string> & Record<"childResults" | "childFailures", string[]>>;
type StoredText =
  | ("prefix" | "opts" | "timestamp" | "delay" | "priority" | "progress" | "ats" | "stc")
  | ("failedReason" | "stacktrace" | "parent" | "parentKey" | "rjk" | "deid");

/** What the processor has asked to become of the job. */
interface Wishes {
  resumeAtMs?: number;
  isDiscarded?: boolean;
}

/** How long a `RateLimitError` holds the queue. BullMQ takes that from a call on the worker, which is not here. */
const RATE_LIMIT_SECONDS = 1;

const NEEDS_REDIS = [
  ...["changeDelay", "changePriority", "clearLogs", "getDependencies", "getDependenciesCount"],
  ...["moveToCompleted", "moveToFailed", "moveToWaitingChildren", "promote", "remove", "removeChildDependency"],
  ...["removeDeduplicationKey", "removeUnprocessedChildren", "retry", "waitUntilFinished"],
];

const UNSUPPORTED = Object.fromEntries(
  NEEDS_REDIS.map((method) => {
    const message = `job.${method}() cannot be used under millrace: a processor runs in a thread with no connection to Redis`;
    return [method, () => Promise.reject(Object.assign(new Error(message), { name: "UnrecoverableError" }))];
  }),
);

/**
 * Turns a BullMQ processor into a handler. As the default export, it takes jobs of every name, as a Worker does.
 * A processor that is typed with BullMQ's own `Job` fits as it is.
 * @example export default fromBullMQ(async (job) => sendEmail(job.data));
 */
export function fromBullMQ<Given extends { data: unknown } = BullMQJob, Result = unknown>(
  processor: (job: Given, token: string, signal: AbortSignal) => Result,
): (data: Given["data"], job: Job) => Promise<Awaited<Result>> {
  if (typeof processor !== "function") throw new TypeError("fromBullMQ needs a processor function: (job) => …");
  return async (data, job): Promise<Awaited<Result>> => {
    const wishes: Wishes = {};
    try {
      return await Reflect.apply(processor, undefined, [toBullMQJob(data, job, wishes), job.id, job.signal]);
    } catch (error) {
      if (!(error instanceof Error)) throw error;
      if (error.message === "bullmq:rateLimitExceeded") job.retryAfter(RATE_LIMIT_SECONDS, { holdQueue: true });
      if (wishes.resumeAtMs !== undefined && (error.name === "DelayedError" || error.name === "WaitingError")) {
        job.retryAfter(Math.max(wishes.resumeAtMs - Date.now(), 0) / 1000);
      }
      if (wishes.isDiscarded) job.fail(error.message);
      throw error;
    }
  };
}

function toBullMQJob(data: unknown, job: Job, wishes: Wishes): BullMQJob {
  const stored: Stored = JSON.parse(Reflect.get(job, Symbol.for("millrace.foreignJson")) ?? "{}");
  const checkpoint = job.lastCheckpoint;
  let logRows = 0;
  const self: BullMQJob = {
    id: job.id,
    name: job.name,
    data: typeof checkpoint === "object" && checkpoint !== null && "data" in checkpoint ? checkpoint.data : data,
    opts: expandOptions(JSON.parse(stored.opts ?? "{}")),
    queueName: job.queue,
    queueQualifiedName: `${stored.prefix ?? "bull"}:${job.queue}`,
    timestamp: Number(stored.timestamp ?? Date.now()),
    processedOn: Date.now(),
    delay: Number(stored.delay ?? 0),
    priority: Number(stored.priority ?? 0),
    progress: JSON.parse(stored.progress ?? "0"),
    attemptsMade: job.attempt - 1,
    attemptsStarted: Number(stored.ats ?? job.attempt),
    stalledCounter: Number(stored.stc ?? 0),
    failedReason: stored.failedReason,
    stacktrace: JSON.parse(stored.stacktrace ?? "[]"),
    parent: stored.parent ? JSON.parse(stored.parent) : undefined,
    parentKey: stored.parentKey,
    repeatJobKey: stored.rjk,
    deduplicationId: stored.deid,
    async updateProgress(progress) {
      self.progress = progress;
      job.progress(progress);
    },
    async updateData(next) {
      self.data = next;
      await job.checkpoint({ data: next });
    },
    async log(row) {
      job.log(row);
      return ++logRows;
    },
    async moveToDelayed(timestamp) {
      wishes.resumeAtMs = timestamp;
    },
    async moveToWait() {
      wishes.resumeAtMs = 0;
      return 0;
    },
    extendLock: async () => 1,
    discard() {
      wishes.isDiscarded = true;
    },
    getChildrenValues: async () => fromPairs(stored.childResults, JSON.parse),
    getIgnoredChildrenFailures: async () => fromPairs(stored.childFailures, String),
    getState: async () => "active",
    isActive: async () => true,
  };
  return Object.setPrototypeOf(self, UNSUPPORTED);
}

const OPTION_NAMES = new Map([
  ["de", "deduplication"],
  ["kl", "keepLogs"],
  ["fpof", "failParentOnFailure"],
  ["cpof", "continueParentOnFailure"],
  ["idof", "ignoreDependencyOnFailure"],
  ["rdof", "removeDependencyOnFailure"],
]);

/** BullMQ stores some options under short names. */
function expandOptions(stored: Record<string, unknown>): Record<string, unknown> {
  return Object.fromEntries(Object.entries(stored).map(([key, value]) => [OPTION_NAMES.get(key) ?? key, value]));
}

function fromPairs<Value>(pairs: string[] | undefined = [], parse: (text: string) => Value): Record<string, Value> {
  return Object.fromEntries(pairs.flatMap((text, at) => (at % 2 === 1 ? [[pairs[at - 1], parse(text)]] : [])));
}
