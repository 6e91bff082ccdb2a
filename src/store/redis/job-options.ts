import { metaProblem } from "../../model/enqueue/new-job.ts";
import type { JobMeta, RetryOptions } from "../../model/job.ts";
import { MAX_DELAY_SECONDS } from "../../model/limits.ts";

/** The part of a job's stored `opts` that millrace reads. */
export interface StoredOptions {
  attempts?: number;
  backoff?: number | { type?: string; delay?: number; jitter?: number } | null;
  repeat?: Repeat;
  /** When this job of a series was due. */
  prevMillis?: number;
  /** Present on the jobs that millrace added. */
  millrace?: Omit<RetryOptions, "tries"> & { meta?: JobMeta };
  /** What BullMQ's telemetry passes from producer to worker. For OpenTelemetry it is a JSON object with `traceparent`. */
  tm?: string;
}

/** The schedule of a repeating job. `count` is this job's place in the series, from 1. */
export interface Repeat {
  pattern?: string;
  /** What `pattern` was called before BullMQ 3. */
  cron?: string;
  tz?: string;
  /** BullMQ 5 only. It beats `tz`. */
  utc?: boolean;
  every?: number;
  limit?: number;
  count?: number;
  offset?: number | null;
  endDate?: number | string;
  immediately?: boolean;
}

/** Parses a field that another program wrote, and so may be absent or not JSON at all. */
export function parseOr<T>(json: string | false | undefined, fallback: T): T {
  try {
    return (json ? JSON.parse(json) : undefined) ?? fallback;
  } catch {
    return fallback;
  }
}

/** A job's own `meta`, or else its BullMQ telemetry, if that is a map which `meta` could hold. */
export function metaOf({ millrace, tm }: StoredOptions): JobMeta | undefined {
  if (millrace?.meta || typeof tm !== "string") return millrace?.meta;
  const carried = parseOr<JobMeta | undefined>(tm, undefined);
  return metaProblem(carried) ? undefined : carried;
}

/**
 * The delay that BullMQ would set after this attempt, which is 0 for a job with no backoff. It is undefined for a custom
 * type, whose code lives in a BullMQ Worker; the queue's own backoff then applies.
 */
export function backoffMs({ backoff }: StoredOptions, attempt: number): number | undefined {
  if (!backoff) return 0;
  const { type, delay = 0, jitter = 0 } = typeof backoff === "number" ? { type: "fixed", delay: backoff } : backoff;
  if (type !== "fixed" && type !== "exponential") return undefined;
  const fullMs = Math.min(type === "fixed" ? delay : delay * 2 ** (attempt - 1), MAX_DELAY_SECONDS * 1000);
  return Math.max(Math.round(fullMs * (1 - jitter * Math.random())), 0) || 0;
}

const REPLACES_DATA = '{"millrace.replacesData":true,"data":';

/**
 * The BullMQ adapter sends `job.updateData` as a checkpoint of this form. Returns the job's new data as JSON, or
 * undefined for any other checkpoint.
 */
export function replacedData(checkpointJson: string | undefined): string | undefined {
  return checkpointJson?.startsWith(REPLACES_DATA) ? checkpointJson.slice(REPLACES_DATA.length, -1) : undefined;
}
