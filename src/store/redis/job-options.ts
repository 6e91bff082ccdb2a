import type { RetryOptions } from "../../model/job.ts";
import { MAX_DELAY_SECONDS } from "../../model/limits.ts";

/** The part of a job's stored `opts` that millrace reads. */
export interface StoredOptions {
  attempts?: number;
  backoff?: number | { type?: string; delay?: number; jitter?: number } | null;
  repeat?: Repeat;
  prevMillis?: number;
  /** Present on the jobs that millrace added. */
  millrace?: Omit<RetryOptions, "tries">;
}

export interface Repeat {
  pattern?: string;
  every?: number;
  limit?: number;
  count?: number;
  offset?: number | null;
  endDate?: number | string;
  immediately?: boolean;
}

/** What other programs wrote may be anything. */
export function parseOr<T>(json: string | false | undefined, fallback: T): T {
  try {
    return (json ? JSON.parse(json) : undefined) ?? fallback;
  } catch {
    return fallback;
  }
}

/**
 * BullMQ's delay after this attempt: none without a rule. Undefined for a custom rule, whose code is in a worker that
 * millrace does not have, so that the queue's own backoff holds.
 */
export function backoffMs({ backoff }: StoredOptions, attempt: number): number | undefined {
  if (!backoff) return 0;
  const { type, delay = 0, jitter = 0 } = typeof backoff === "number" ? { type: "fixed", delay: backoff } : backoff;
  if (type !== "fixed" && type !== "exponential") return undefined;
  const fullMs = Math.min(type === "fixed" ? delay : delay * 2 ** (attempt - 1), MAX_DELAY_SECONDS * 1000);
  return Math.max(Math.round(fullMs * (1 - jitter * Math.random())), 0) || 0;
}
