import { jobTask } from "../src/airlock/job-task.ts";
import type { Scope } from "../src/airlock/scope.ts";
import { MillraceError, toPlainError } from "../src/model/errors.ts";
import type { Job, QueueSettings, SpawnResult } from "../src/model/job.ts";
import { toExactJson, toJson } from "../src/model/json/json.ts";
import { MAX_DELAY_SECONDS, MAX_PROGRESS_BYTES } from "../src/model/limits.ts";
import type { HandlerEnd, ThreadJob } from "../src/model/thread.ts";
import { invalid } from "./follow-up-check.ts";
import type { FollowUps } from "./follow-ups.ts";
import type { SpawnCall } from "./spawn.ts";
import { emptyRecord, readCheckpoint, type StepRecord, writeCheckpoint } from "./step-record.ts";
import { Steps } from "./steps.ts";

const FOREIGN_JSON = Symbol.for("millrace.foreignJson");
const NO_META = Object.freeze({});

/** Where a job's calls go: to the manager, or to a test's record. */
export interface JobHost {
  context: unknown;
  settings: QueueSettings;
  log(key: number, message: string, fields: Record<string, unknown>): void;
  progress(key: number, json: string): void;
  checkpoint(key: number, json: string): Promise<void>;
  /** As `checkpoint`, but it waits out an outage of the store, until the signal aborts. `json` gives the newest. */
  saveSteps(key: number, signal: AbortSignal, json: () => string): Promise<void>;
  /** As `log`, for a line of millrace's own. */
  note(key: number, message: string): void;
  spawn(key: number, signal: AbortSignal, call: SpawnCall): Promise<SpawnResult>;
}

/** The part of an attempt that its job object and its runner share. */
export interface AttemptState {
  /** Made on first use: most handlers never look at their signal. */
  controller?: AbortController;
  /** Set by `retryAfter` and `fail`. It holds even if the handler catches what they throw. */
  requestedEnd?: HandlerEnd;
  /** What the first of those calls threw. */
  requestedError?: Error;
  /** The handler's own latest checkpoint, from this attempt or an earlier one. */
  checkpointJson?: string;
  /** Only for a job that uses steps or sleeps. */
  steps?: Steps;
}

export function controllerOf(state: AttemptState): AbortController {
  state.controller ??= new AbortController();
  return state.controller;
}

/** The handler's second argument. Its methods are closures, so that they can be destructured. */
export function createJob(
  claimed: ThreadJob,
  host: JobHost,
  scope: Scope,
  followUps: FollowUps,
  state: AttemptState,
): Job {
  const { key } = claimed;
  if (claimed.checkpointJson !== undefined) {
    const { record, ownJson } = readCheckpoint(claimed.checkpointJson);
    state.checkpointJson = ownJson;
    if (record) stepsOf(key, host, scope, followUps, state, record);
  }
  const job: Job & { [FOREIGN_JSON]?: string } = {
    id: claimed.id,
    name: claimed.name,
    queue: claimed.source,
    attempt: claimed.attempt,
    meta: claimed.meta ? Object.freeze(claimed.meta) : NO_META,
    context: host.context,
    settings: host.settings,
    lastCheckpoint: state.checkpointJson === undefined ? undefined : JSON.parse(state.checkpointJson),
    batch: claimed.batch && Object.freeze(claimed.batch),
    get signal() {
      return controllerOf(state).signal;
    },
    log: (message, fields = {}) => host.log(key, String(message), fields),
    enqueue(name: string, data?: unknown, options: object = {}) {
      if (typeof name !== "string" || name === "") throw invalid("name", "must be the name of a job");
      (state.steps?.scope ?? scope).enqueueWith({ ...options }, jobTask<unknown>(name), data);
    },
    enqueueBatch: (jobs, options = {}) => followUps.enqueueBatch(state.steps?.scope ?? scope, jobs, options),
    step: (name, work) => stepsOf(key, host, scope, followUps, state).step(name, work),
    sleep: (name, seconds) => stepsOf(key, host, scope, followUps, state).sleep(name, seconds),
    progress: (value) => host.progress(key, toJson(value, "progress", MAX_PROGRESS_BYTES)),
    checkpoint(value) {
      state.checkpointJson = toExactJson(value, "checkpoint");
      return host.checkpoint(key, writeCheckpoint(state.steps?.record, state.checkpointJson));
    },
    spawn: (command, args = [], options = {}) => host.spawn(key, job.signal, { command, args, options }),
    retryAfter(seconds, { holdQueue = false } = {}) {
      if (typeof seconds !== "number" || !(seconds >= 0 && seconds <= MAX_DELAY_SECONDS)) {
        throw new MillraceError("invalid", `retryAfter needs seconds from 0 to ${MAX_DELAY_SECONDS}, not ${seconds}`);
      }
      state.requestedEnd ??= { kind: "deferred", delayMs: seconds * 1000, holdQueue: Boolean(holdQueue) };
      const error = Object.assign(new Error(`retry after ${seconds} s`), { name: "RetryAfter", seconds, holdQueue });
      state.requestedError ??= error;
      throw error;
    },
    fail(reason) {
      const error = new Error(reason);
      state.requestedEnd ??= { kind: "threw", error: toPlainError(error), final: true };
      state.requestedError ??= error;
      throw error;
    },
  };
  if (claimed.foreignJson !== undefined) job[FOREIGN_JSON] = claimed.foreignJson;
  return job;
}

/** Made on first use, so that a plain job pays nothing for them. */
function stepsOf(
  key: number,
  host: JobHost,
  scope: Scope,
  followUps: FollowUps,
  state: AttemptState,
  stored?: StepRecord,
): Steps {
  if (state.steps) return state.steps;
  const { signal } = controllerOf(state);
  const record = stored ?? emptyRecord();
  state.steps = new Steps(record, {
    scope,
    followUps,
    signal,
    isEndRequested: () => state.requestedEnd !== undefined,
    save: () => host.saveSteps(key, signal, () => writeCheckpoint(record, state.checkpointJson)),
    note: (message) => host.note(key, message),
  });
  return state.steps;
}
