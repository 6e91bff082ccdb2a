import type { EventType, MillraceEvent } from "./events.ts";
import type { JobState, JobView } from "./job.ts";

/** ISO 8601, epoch milliseconds, a Date, or an age such as `90s`, `15m`, `2h` or `7d`. */
export type TimeInput = string | number | Date;

/** Which jobs are meant. Every condition that is given must hold. */
export interface JobSelection {
  state?: JobState;
  name?: string;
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

export interface JobList {
  jobs: JobView[];
  /** Absent on the last page. A page may be short, or even empty, before the last. */
  nextCursor?: string;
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

export interface SettingsView {
  /** INI. */
  text: string;
  /** Every key of `[options]`. */
  options: Record<string, string>;
  /** Give it back with an edit, which is then refused as `stale` if someone else's came between. */
  etag: string;
  /** About keys that look like typos. */
  warnings: string[];
}

export interface EventSelection {
  queue?: string;
  type?: EventType;
}

export type StoredEvent = MillraceEvent & { id: string };

export interface EventList {
  events: StoredEvent[];
  /** Absent on the last page. */
  nextCursor?: string;
}
