// A job's story is its attempts and what operators did to it. A driver keeps the story inside the job, so that whatever
// removes the job removes the story too, and adds each entry in the same atomic step as the change that it tells of.
// An attempt that completes and logs nothing gets no entry: the job's own times say all there is to say.

import { Buffer } from "node:buffer";
import type { AttemptList, AttemptView, JobView, LogLine } from "../model/api/views.ts";
import type { PlainError } from "../model/errors.ts";
import type { AttemptOutcome } from "../model/job.ts";
import { isoTime } from "../util/clock.ts";
import type { Settlement } from "./ports.ts";
import { CANCELLED, effectOf } from "./rules.ts";

/** Past either bound a story loses its oldest entries, but its first one last of all, and never its newest. */
export const STORY_BOUNDS = { entries: 25, bytes: 64 * 1024 };

/** The part of an attempt's entry that its settlement decides. The driver adds the rest. */
export interface Ending {
  outcome: AttemptOutcome;
  error?: PlainError;
}

export interface AttemptEntry extends Ending {
  attempt: number;
  startedAtMs: number;
  finishedAtMs: number;
  host?: string;
  logs?: LogLine[];
}

export interface ActionEntry {
  action: "retry" | "cancel";
  atMs: number;
  who: string;
}

export type StoryEntry = AttemptEntry | ActionEntry;

/** What a driver reads of one job, in one step. */
export interface StoryReading {
  job: Pick<JobView, "state" | "attempts" | "startedAt" | "finishedAt" | "error" | "stack">;
  entries: StoryEntry[];
  omitted: number;
  /** The host of the job's latest attempt, and what that attempt has logged if it is still running. */
  host: string | null;
  logs: LogLine[];
}

/** How the story tells of a settlement. Undefined if it gets no entry, as when the handler was never called. */
export function endingOf(settlement: Omit<Settlement, "lease">): Ending | undefined {
  const { outcome, abortedBy, logsJson } = settlement;
  if (outcome.kind === "completed") return logsJson === undefined ? undefined : { outcome: "completed" };
  if (outcome.kind === "deferred") return { outcome: "deferred" };
  const { refundsRate: neverRan, countsStall, error } = effectOf(settlement, false);
  if (neverRan) return undefined;
  if (outcome.kind === "released") return { outcome: "interrupted" };
  if (countsStall) return { outcome: "stalled", error };
  if (abortedBy === "cancelled") return { outcome: "cancelled" };
  return { outcome: abortedBy === "timeout" ? "timed-out" : "failed", error };
}

/** Drops entries until the story is within `STORY_BOUNDS`, and returns how many. redis/lua/jobs/story.lua does the same. */
export function trimStory(entries: StoryEntry[]): number {
  const before = entries.length;
  const bytesOf = (entry: unknown) => Buffer.byteLength(JSON.stringify(entry));
  let bytes = entries.reduce((sum, entry) => sum + bytesOf(entry), 0);
  while (entries.length > 1 && (entries.length > STORY_BOUNDS.entries || bytes > STORY_BOUNDS.bytes)) {
    bytes -= bytesOf(entries.splice(entries.length > 2 ? 1 : 0, 1)[0]);
  }
  return before - entries.length;
}

export function attemptsOf(reading: StoryReading): AttemptList {
  const attempts = reading.entries.filter((entry) => "attempt" in entry).map(toView);
  const actions = reading.entries.filter((entry) => "action" in entry);
  const latest = unrecordedAttempt(reading, attempts.at(-1));
  return {
    attempts: latest ? [...attempts, latest] : attempts,
    actions: actions.map(({ action, atMs, who }) => ({ action, at: isoTime(atMs), who })),
    omitted: reading.omitted,
  };
}

function toView({ attempt, startedAtMs, finishedAtMs, outcome, host, error, logs = [] }: AttemptEntry): AttemptView {
  return {
    attempt,
    startedAt: isoTime(startedAtMs),
    finishedAt: isoTime(finishedAtMs),
    outcome,
    host: host ?? null,
    error: error?.message ?? null,
    stack: error?.stack ?? null,
    logs,
  };
}

/**
 * The job's latest attempt, if it has no entry: it is running, it completed and logged nothing, or it failed under a
 * program that keeps no story, such as a BullMQ Worker.
 */
function unrecordedAttempt({ job, host, logs }: StoryReading, last: AttemptView | undefined): AttemptView | undefined {
  const { state, attempts: attempt, startedAt, finishedAt, error, stack } = job;
  if (startedAt === null) return undefined;
  const view = (outcome: AttemptOutcome): AttemptView => {
    return { attempt, startedAt, finishedAt, outcome, host, error: null, stack: null, logs: [] };
  };
  if (state === "active") return { ...view("running"), logs };
  const isRecorded = last?.startedAt === startedAt;
  if (state === "completed") return isRecorded && last.outcome === "completed" ? undefined : view("completed");
  if (isRecorded || error === null || attempt === 0) return undefined;
  return { ...view(error === CANCELLED.message ? "cancelled" : "failed"), error, stack };
}
