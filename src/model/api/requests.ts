import { MillraceError } from "../errors.ts";
import type { EventType, MillraceEvent } from "../events.ts";
import type { JobState } from "../job.ts";
import { MAX_ID_CHARACTERS, MAX_REQUEST_BYTES, QUEUE_NAME, QUEUE_NAME_RULE } from "../limits.ts";

/** ISO 8601, epoch milliseconds, a Date, or an age such as `90s`, `15m`, `2h` or `7d`. */
export type TimeInput = string | number | Date;

export interface SpanQuery {
  since?: TimeInput;
  /** Now, unless given. */
  until?: TimeInput;
}

/** Which jobs are meant. Every condition that is given must hold. */
export interface JobSelection {
  state?: JobState;
  name?: string;
  key?: string;
  /** The id of a batch: its members and its `onEnd` job. */
  batch?: string;
  /** Bounds on when the job finished. */
  since?: TimeInput;
  until?: TimeInput;
  /** Text that the error contains, in any letter case. */
  error?: string;
}

export interface PageQuery {
  /** 100 unless given; 1,000 at most. */
  limit?: number;
  /** The `nextCursor` of the page before. */
  cursor?: string;
}

export interface OverrideOptions {
  /** Without it, the override holds until it is reset. */
  ttlSeconds?: number;
  reason?: string;
}

export interface OverrideRequest extends OverrideOptions {
  minWorkers?: number;
  maxWorkers?: number;
  /** A floor, as a share of the queue's maximum. */
  capacityPercent?: number;
}

/** Null removes a key, and a list is joined by spaces. */
export type OptionChanges = Record<string, string | number | boolean | null | (string | number | boolean)[]>;

export interface EventSelection {
  queue?: string;
  /** With `queue`: also the starts and stops of managers. */
  managers?: boolean;
  type?: EventType | readonly EventType[];
}

/** `id` marks the event's place in history: following `after` it gives everything that came later. */
export type StoredEvent = MillraceEvent & { id: string };

export interface EventList {
  /** Newest first. */
  events: StoredEvent[];
  /** Absent on the last page. */
  nextCursor?: string;
}

/** As the header `Prefer`: a list of jobs stands for separate enqueues, and a job that is refused does not stop the others. */
export const SEPARATE_JOBS = "separate-jobs";

/** No queue can have a malformed name, so it is refused as one that does not exist. */
export function checkQueueName(name: string): void {
  if (typeof name === "string" && QUEUE_NAME.test(name)) return;
  throw new MillraceError("not-found", `there is no such queue: ${QUEUE_NAME_RULE}`, { field: "queue" });
}

/** False for what no job can be called. */
export function isJobId(id: string): boolean {
  return typeof id === "string" && id !== "" && id.length <= 2 * MAX_ID_CHARACTERS && id.isWellFormed();
}

export function noSuchJob(queue: string, id: string): MillraceError {
  const quoted = JSON.stringify(String(id).slice(0, MAX_ID_CHARACTERS));
  const message = `there is no job ${quoted} in ${queue}; a finished job is kept only for a while`;
  return new MillraceError("not-found", message, { field: "id" });
}

export function noSuchBatch(queue: string, id: string): MillraceError {
  const quoted = JSON.stringify(String(id).slice(0, MAX_ID_CHARACTERS));
  const message = `there is no batch ${quoted} in ${queue}; one that has ended is kept only for a while`;
  return new MillraceError("not-found", message, { field: "id" });
}

export function requestTooLarge(): MillraceError {
  return new MillraceError("too-large", `a request holds ${MAX_REQUEST_BYTES} bytes at most; send fewer jobs`);
}

export function notAnOptionValue(field: string): MillraceError {
  return new MillraceError("invalid", `${field} must be text, a number, a boolean, a list of those, or null`, {
    field,
  });
}
