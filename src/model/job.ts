// This folder holds the types and pure rules that every layer shares, and does no I/O. This file has the job, queue.ts a
// queue's config, observation.ts what the loop sees of a queue, scaling.ts what it decides, and status.ts what it stores
// for others to show. enqueue/ turns a request into a job, json/ checks and writes its data, and api/ has the replies.

import type { AnyHandlers, DataAndOptions, JobName, RequestFor } from "./enqueue/handler-types.ts";
import type { AfterJson } from "./json/types.ts";

export const JOB_STATES = ["delayed", "waiting", "active", "completed", "failed"] as const;
export type JobState = (typeof JOB_STATES)[number];
export type JobCounts = Record<JobState, number>;

/** How an attempt ended. `deferred` is `job.retryAfter` or `job.sleep`, and `interrupted` is a shutdown or another job's crash. */
export const ATTEMPT_OUTCOMES = [
  "running",
  "completed",
  "failed",
  "timed-out",
  "stalled",
  "deferred",
  "cancelled",
  "interrupted",
] as const;
export type AttemptOutcome = (typeof ATTEMPT_OUTCOMES)[number];

/**
 * What keeps a job from starting, other than its time. `key`: its key is at a limit, and the job is `waiting`. With the
 * others it is `delayed`: behind an earlier job of its `sequence` or of its `debounce` key, or until its `batch` has ended.
 */
export const BLOCKERS = ["key", "sequence", "debounce", "batch"] as const;
export type Blocker = (typeof BLOCKERS)[number];

export type JobMeta = Record<string, string>;

/** Set for a queue, a job name or a single job; the narrowest wins. */
export interface RetryOptions {
  tries?: number;
  timeoutSeconds?: number;
  /** The delay before the first retry. It doubles with each further one, with jitter. */
  backoffSeconds?: number;
}

export interface JobOptions extends RetryOptions {
  /** A known id is not added twice. */
  id?: string;
  /** What a known `id` does while its job has not started: leave that job (the default), or put this one in its place. */
  ifExists?: "keep" | "replace";
  delaySeconds?: number;
  /** In place of `delaySeconds`: a Date, ISO 8601 (UTC unless it has an offset) or epoch milliseconds. A past time is now. */
  runAt?: Date | string | number;
  /** Whose job it is. Keys take turns within a priority, and `jobs.perKey` limits each. */
  key?: string;
  /** Jobs with the same text run one at a time, in the order they were added, retries included. */
  sequence?: string;
  debounce?: Debounce;
  /** Jobs with no priority go first, then 1, 2, … */
  priority?: number;
  /** Text that travels with the job, outside its data, and that its follow-ups inherit: 32 keys and 4,096 bytes at most. */
  meta?: JobMeta;
}

/** One run with the newest data, once `seconds` pass with no new job under `key`. */
export interface Debounce {
  key: string;
  seconds: number;
  /** The longest that new jobs may put the run off, from the first of them. */
  maxSeconds?: number;
}

/** A member counts as failed if it failed, was cancelled, or was removed before it had finished. */
export interface BatchCounts {
  id: string;
  total: number;
  completed: number;
  failed: number;
}

/** A job as a producer asks for it. */
export interface JobRequest extends JobOptions {
  name: string;
  data?: unknown;
}

/** A checked job, on its way into the store. Data stays JSON text until a worker needs it. */
export interface NewJob extends Omit<JobOptions, "runAt"> {
  source: string;
  name: string;
  dataJson: string;
  /** How long a given `id` is remembered, even if the job is removed sooner. */
  dedupeSeconds: number;
  runAtMs?: number;
  /** The batch that it is a member of, or with `isEnd` the batch that it waits for. `source` is where the batch belongs. */
  batch?: { id: string; source: string; isEnd?: true };
}

/** Each of these could stand in for another job, which the batch would then wait for in vain. */
export type MemberOptions = Omit<JobOptions, "ifExists" | "debounce">;
/** The batch alone decides whether and when its `onEnd` job runs. */
export type OnEndOptions = Omit<MemberOptions, "id" | "sequence" | "delaySeconds" | "runAt"> & InQueue;

interface InQueue {
  queue?: string;
}

/** Without a handlers module these do not depend on the name, so that a plain function can stand in for `enqueue`. */
type FollowUpArguments<Handlers, Name, Options = JobOptions & InQueue> = AnyHandlers extends Handlers
  ? [data?: unknown, options?: Options]
  : DataAndOptions<Handlers, Name, Options>;

/**
 * A handler's second argument. With `Handlers`, the names and data of follow-ups are typed.
 * @example type MyJob = Job<unknown, typeof import("./jobs.ts")>;
 */
export interface Job<Context = unknown, Handlers = AnyHandlers> {
  readonly id: string;
  readonly name: string;
  readonly queue: string;
  /** From 1. */
  readonly attempt: number;
  /** What it was enqueued with, such as a `traceparent`. Empty if nothing. */
  readonly meta: Readonly<JobMeta>;
  /** Aborts on a time-out, a cancellation, a lost lease or the end of a shutdown's grace. */
  readonly signal: AbortSignal;
  /** What the module's `setup` returned. */
  readonly context: Context;
  /** What an earlier attempt last passed to `checkpoint`. */
  readonly lastCheckpoint: unknown;
  /** In a batch's `onEnd` job, how its members ended. Undefined in any other job. */
  readonly batch: Readonly<BatchCounts> | undefined;
  /** The queue's stored settings. */
  readonly settings: QueueSettings;
  log(message: string, fields?: Record<string, unknown>): void;
  /** Adds a job if, and only if, this attempt succeeds or goes to sleep. */
  enqueue<Name extends JobName<Handlers>>(name: Name, ...rest: FollowUpArguments<Handlers, Name>): void;
  /** As `enqueue`, for a batch, which belongs to this job's queue. `onEnd` runs once every member has ended. Returns its id. */
  enqueueBatch(
    jobs: readonly RequestFor<Handlers, JobName<Handlers>, MemberOptions & InQueue>[],
    options?: { onEnd?: RequestFor<Handlers, JobName<Handlers>, OnEndOptions> },
  ): string;
  /**
   * Runs `work` and stores its result, unless an earlier attempt has. Either way the result comes back through JSON.
   * @example const user = await job.step("create", () => createUser(data));
   */
  step<Result>(name: string, work: () => Result): Promise<AfterJson<Awaited<Result>>>;
  /**
   * Ends the attempt, by throwing, and sends the follow-ups so far. It uses no try. After `seconds` the handler runs again
   * from its first line, and this time the call resolves.
   */
  sleep(name: string, seconds: number): Promise<void>;
  progress(value: unknown): void;
  /** Resolves once the store has it. */
  checkpoint(state: unknown): Promise<void>;
  /**
   * Runs a program, with no shell. It rejects unless the program exits with 0. When the attempt ends, the program and its
   * children are ended too.
   *
   * @example
   * const { stdout } = await job.spawn("ffprobe", ["-show_format", file]);
   */
  spawn(command: string, args?: readonly string[], options?: SpawnOptions): Promise<SpawnResult>;
  /** Ends the attempt without using a try. With `holdQueue`, nothing else starts on the queue meanwhile. */
  retryAfter(seconds: number, options?: { holdQueue?: boolean }): never;
  /** Ends the job as failed, whatever tries are left. */
  fail(reason: string): never;
}

/**
 * Runs around every attempt. `next` runs the handler, and resolves to its result. The attempt ends as this function does;
 * if it returns nothing, the handler's result stands.
 * @example export default async (job, next) => { const result = await next(); job.log("done"); return result; };
 */
export type Middleware<Context = unknown> = (job: Job<Context>, next: () => Promise<unknown>) => unknown;

export interface SpawnOptions {
  /** Its standard input, of 16 MiB at most. Without this it has none. */
  input?: string | Uint8Array;
  cwd?: string;
  /** Added to the worker's environment. `undefined` takes a variable away. */
  env?: Record<string, string | undefined>;
  /** Gets every line as it comes, however much there is. If it throws, the program is ended and `spawn` rejects. */
  onLine?(line: string, stream: "stdout" | "stderr"): void;
}

/** A program's output as UTF-8. Where the start had to be dropped, the first line says so. */
export interface SpawnResult {
  /** The last 1,048,576 characters. */
  stdout: string;
  /** The last 65,536 characters. */
  stderr: string;
}

/** Reads the `[options]` of a queue's settings. Each throws when the key is missing and no default was given. */
export interface QueueSettings {
  getOption(key: string, fallback?: string): string;
  getNumber(key: string, fallback?: number): number;
  getBoolean(key: string, fallback?: boolean): boolean;
  getList(key: string, fallback?: string[]): string[];
}

/** What a worker reports about one exported handler. */
export interface HandlerInfo {
  name: string;
  /** JSON Schema for the data, when the handler carries a zod `schema`. */
  schema?: Record<string, unknown>;
}
