import type { MessagePort } from "node:worker_threads";
import { type CatalogSummary, metaBytes } from "./enqueue/new-job.ts";
import type { PlainError } from "./errors.ts";
import type { BatchCounts, HandlerInfo, JobMeta, NewJob } from "./job.ts";

/** What a worker knows beside its own code: the cluster's queues and jobs, to check follow-ups by. It is sent again when it changes. */
export interface WorkerSurroundings extends CatalogSummary {
  /** The queue's stored settings. */
  options: Record<string, string>;
}

/** The paths of the user's modules that a worker loads. */
export interface WorkerCode {
  handlers: string;
  middleware?: string;
}

/** The task of a worker that runs jobs. It lasts as long as the worker does. */
export interface ServeTask extends WorkerSurroundings, WorkerCode {
  type: "serve";
  queue: string;
}

/** The task of a short-lived worker that lists the handlers. With `setupQueue` it also tries `setup` and `teardown`. */
export interface DescribeTask extends WorkerCode {
  type: "describe";
  setupQueue?: string;
}

export type WorkerTask = ServeTask | DescribeTask;

/** What Piscina hands to a thread. `trace` is shared memory. */
export interface ThreadStart {
  task: WorkerTask;
  port: MessagePort;
  trace: Float64Array;
}

/** The file descriptors that a worker's process is started with. */
export const PROCESS_FDS = { toWorker: 3, fromWorker: 4, trace: 5 } as const;

/** A worker's own side of its transport. */
export interface ManagerLink {
  send(message: FromWorker): void;
  /** Call it once. Messages wait until then. */
  listen(receive: (message: ToWorker) => void): void;
  trace(index: (typeof TRACE)[keyof typeof TRACE], key: number): void;
}

/** The trace is two numbers that a worker keeps where the manager can read them, even when the worker is stuck or dead. */
export const TRACE = {
  /** The key of the latest attempt that the worker has begun. Keys rise, so later ones never ran. */
  latestKey: 0,
  /** The key of the attempt whose handler has been called and has not yet awaited anything, or 0. */
  callingKey: 1,
} as const;
export const TRACE_BYTES = 2 * Float64Array.BYTES_PER_ELEMENT;

export interface HandlerList {
  handlers: HandlerInfo[];
  acceptsAnyName: boolean;
  hasSetup: boolean;
}

export interface ThreadJob {
  /** Unique among a worker's attempts. */
  key: number;
  id: string;
  source: string;
  name: string;
  dataJson: string;
  attempt: number;
  meta?: JobMeta;
  checkpointJson?: string;
  foreignJson?: string;
  batch?: BatchCounts;
}

/** A follow-up that a worker refused for its queue, its name or, with `dataJson`, its data. Other code might take it. */
export interface CatalogRefusal {
  source: string;
  name: string;
  dataJson?: string;
}

export type AbortCause = "timeout" | "cancelled" | "lost" | "shutdown" | "crashed";

export type HandlerEnd =
  | { kind: "returned"; resultJson: string; followUps?: NewJob[] }
  /** `final`: no retry could help, unless a deploy is behind the `refusal`. */
  | { kind: "threw"; error: PlainError; final: boolean; refusal?: CatalogRefusal }
  /** The handler was not called: this worker's code has no such job, or its schema refuses the data. */
  | { kind: "refused"; error: PlainError; what: "name" | "data" }
  /** With a `commit`, the job goes to sleep. */
  | { kind: "deferred"; delayMs: number; holdQueue: boolean; commit?: { checkpointJson: string; followUps: NewJob[] } };

export type AttemptReport = HandlerEnd & {
  key: number;
  /** By the time of day, which all workers share. */
  startedAtMs: number;
  runMs: number;
};

/** What `job.spawn` asks of the manager. `program` numbers the programs of one worker. */
export type ProgramRequest =
  | {
      type: "spawn";
      key: number;
      program: number;
      command: string;
      args: string[];
      cwd: string;
      env: Record<string, string>;
      inputBase64?: string;
    }
  /** The worker has taken this much output, so more may be sent. */
  | { type: "program-read"; program: number; characters: number }
  | { type: "program-stop"; program: number };

export type FromProgram =
  | { type: "program-output"; program: number; stream: "stdout" | "stderr"; text: string }
  /** With `error` it never started. */
  | { type: "program-ended"; program: number; end: { code: number | null; signal: string | null } | { error: string } };

/** Messages in both directions are plain data that JSON leaves unchanged. */
export type ToWorker =
  | FromProgram
  | { type: "run"; jobs: ThreadJob[] }
  | { type: "abort"; key: number; cause: AbortCause; message: string }
  /** `isOutage`: the store cannot be reached, and may take the checkpoint later. */
  | { type: "saved"; request: number; error?: string; isOutage?: boolean }
  | ({ type: "surroundings" } & WorkerSurroundings)
  | { type: "ping" }
  | { type: "stop" };

export type FromWorker =
  | ProgramRequest
  | { type: "loaded" }
  /** `jobNames` is null when a default export takes any name. */
  | { type: "ready"; jobNames: string[] | null }
  /** An error that nothing caught, raised by code that this attempt started. The attempt may have ended since. */
  | { type: "uncaught"; key: number; error: PlainError }
  /** Code that this attempt started is ending the worker. */
  | { type: "exiting"; key: number }
  | { type: "output"; stream: "stdout" | "stderr"; text: string }
  | { type: "ended"; reports: AttemptReport[] }
  | { type: "pong"; memoryMb: number }
  | { type: "log"; key: number; message: string; fieldsJson: string }
  | { type: "progress"; key: number; json: string }
  | { type: "checkpoint"; key: number; json: string; request: number };

/** How a worker's task ends. An error is returned as data, since some cannot cross threads. */
export type TaskResult<Value> = { value: Value } | { error: PlainError };

/** A process has no return value, so its last message is its task's result. */
export type FromProcess<Value> = FromWorker | { type: "result"; result: TaskResult<Value> };

/** What a follow-up costs to carry and to store beside its data, counted as characters of data. */
const FOLLOW_UP_CHARACTERS = 1000;

/** The weight of what an attempt's end or an outcome carries, by which messages and writes to the store are bounded. */
export function sizeOf(end: {
  kind: string;
  resultJson?: string;
  followUps?: NewJob[];
  commit?: { checkpointJson: string; followUps: NewJob[] };
}): number {
  const followUps = end.commit?.followUps ?? end.followUps ?? [];
  return followUps.reduce(
    (sum, { dataJson, meta }) => sum + dataJson.length + metaBytes(meta) + FOLLOW_UP_CHARACTERS,
    (end.commit?.checkpointJson ?? end.resultJson ?? "").length,
  );
}
