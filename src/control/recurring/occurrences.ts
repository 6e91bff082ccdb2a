// How recurring jobs work. Each entry has a position, which says how far it has come. This file holds the rules for moving
// it, and they add each occurrence once with no lock: a compare-and-set of the position decides which occurrences run and
// notes them, and whoever finds that note adds them, under ids made from their times, and clears it.
// configured.ts applies the rules to the config's entries. Entries that are set at run time are stored by documents.ts,
// changed through entries.ts, and found by the leader in due.ts. upcoming.ts and upcoming-entries.ts tell scaling what the
// two kinds will add next.

import { Buffer } from "node:buffer";
import { cronOf, lastOccurrenceMs, nextOccurrenceMs } from "../../config/schema/cron.ts";
import { type CatalogSummary, toNewJob } from "../../model/enqueue/new-job.ts";
import type { NewJob } from "../../model/job.ts";
import type { RecurringJob } from "../../model/status.ts";
import type { Store } from "../../store/ports.ts";
import { isoTime } from "../../util/clock.ts";
import { turnIfDue } from "../../util/event-loop.ts";

/** An occurrence found this late, as after a restart or failover, is still due. An older one was missed. */
export const LATE_MS = 60_000;
/** A position this far ahead was written by a clock that was wrong, and would otherwise stop the job until then. */
export const AHEAD_MS = 3_600_000;
/** How long an occurrence's id is remembered at least, so that finishing an interrupted add cannot double it. */
const DEDUPE_SECONDS = 86_400;
/** A decision may ask the store, or take croner milliseconds. The event loop can turn after this many. */
const DECISIONS_AT_ONCE = 50;
/** One call that adds jobs ends once it holds this many, or this much data. */
const ADD_BOUNDS = { jobs: 1000, bytes: 4 * 1024 * 1024 };

export const CANNOT_BE_ADDED = "a recurring job cannot be added, and will be tried again";

/** How far one recurring job has come. */
export interface Position {
  /** The cron line and time zone that `throughMs` refers to. */
  timetable: string;
  /** Every occurrence up to here has been decided. */
  throughMs: number;
  /** Occurrences chosen to run that may not be in the queue yet. */
  pendingMs: number[];
  /** The latest job chosen. */
  last?: { queue: string; id: string };
}

/** An entry with its position, and the version under which that is stored: null if it is not stored yet. */
export interface Tracked {
  job: RecurringJob;
  position: Position;
  version: string | null;
}

/** What it takes to move some entries on. */
export interface Round {
  store: Store;
  catalog: CatalogSummary;
  nowMs: number;
  /** When the work began that this round is a part of. An occurrence was missed if it was `lateMs` old by then. */
  sinceMs: number;
  lateMs: number;
  /** Stores each position by compare-and-set. It gives the new versions, with undefined where someone got in between. */
  save(entries: Tracked[]): Promise<(string | undefined)[]>;
  warn(message: string, fields: Record<string, unknown>): void;
}

export const timetableOf = ({ cron, timeZone }: RecurringJob) => `${cron} ${timeZone}`;

/** The position of an entry that starts now, and so has missed nothing. */
export function startingPosition(job: RecurringJob, nowMs: number, last?: Position["last"]): Position {
  return { timetable: timetableOf(job), throughMs: nowMs, pendingMs: [], last };
}

/** When there is next something to do for the entry: 0 for at once, and infinity for never. */
export function dueAtMs({ job, position }: Omit<Tracked, "version">): number {
  if (position.pendingMs.length > 0) return 0;
  return nextOccurrenceMs(cronOf(job.cron, job.timeZone), position.throughMs);
}

/** The job that each occurrence adds, without its id. It throws if the catalog has no such queue or handler. */
export function templateOf(catalog: CatalogSummary, { queue, name, data, key }: RecurringJob): NewJob {
  const template = toNewJob(catalog, queue, { name, data, key });
  return { ...template, dedupeSeconds: Math.max(template.dedupeSeconds, DEDUPE_SECONDS) };
}

/** Adds what is due. It gives the entries as they now stand, without those that someone else has changed meanwhile. */
export async function advance(round: Round, entries: Tracked[]): Promise<Tracked[]> {
  const current = await addPending(round, entries);
  const positions: Position[] = [];
  for (let at = 0; at < current.length; at += DECISIONS_AT_ONCE) {
    if (at > 0) await turnIfDue();
    const some = current.slice(at, at + DECISIONS_AT_ONCE);
    positions.push(...(await Promise.all(some.map((entry) => decide(round, entry)))));
  }
  return addPending(round, await move(round, current, positions));
}

/** Adds the occurrences that have been chosen, and clears the notes of them. It gives what `advance` gives. */
export async function addPending(round: Round, entries: Tracked[]): Promise<Tracked[]> {
  let jobs: NewJob[] = [];
  let bytes = 0;
  for (const { job, position } of entries) {
    if (position.pendingMs.length === 0) continue;
    const template = templateOf(round.catalog, job);
    for (const atMs of position.pendingMs) {
      jobs.push({ ...template, id: occurrenceId(job, atMs) });
      bytes += Buffer.byteLength(template.dataJson);
      if (jobs.length < ADD_BOUNDS.jobs && bytes < ADD_BOUNDS.bytes) continue;
      await round.store.jobs.add(jobs);
      [jobs, bytes] = [[], 0];
    }
  }
  if (jobs.length > 0) await round.store.jobs.add(jobs);
  const cleared = entries.map(({ position }) =>
    position.pendingMs.length > 0 ? { ...position, pendingMs: [] } : position,
  );
  return move(round, entries, cleared);
}

/** Gives each entry the position at its index, and saves those that are new or have changed. */
async function move(round: Round, entries: Tracked[], positions: Position[]): Promise<Tracked[]> {
  const unchanged: Tracked[] = [];
  const changed: Tracked[] = [];
  for (const [index, entry] of entries.entries()) {
    const position = positions[index] ?? entry.position;
    if (position === entry.position && entry.version !== null) unchanged.push(entry);
    else changed.push({ ...entry, position });
  }
  if (changed.length === 0) return unchanged;
  const versions = await round.save(changed);
  const saved = changed.flatMap((entry, index) => {
    const version = versions[index];
    return version === undefined ? [] : [{ ...entry, version }];
  });
  return [...unchanged, ...saved];
}

/** The next position, or the same object when nothing has come due. */
async function decide(round: Round, { job, position }: Tracked): Promise<Position> {
  const { store, nowMs, sinceMs, lateMs, warn } = round;
  const next = startingPosition(job, nowMs, position.last);
  if (position.timetable !== next.timetable || position.throughMs > nowMs + AHEAD_MS) return next;

  const cron = cronOf(job.cron, job.timeZone);
  const firstMs = nextOccurrenceMs(cron, position.throughMs);
  if (firstMs > nowMs) return position;

  const missedThroughMs = sinceMs - lateMs;
  let atMs = firstMs;
  if (firstMs <= missedThroughMs) {
    warn("a recurring job missed its time", { recurring: job.id, since: isoTime(firstMs), missed: job.missed });
    atMs = nextOccurrenceMs(cron, missedThroughMs);
    if (atMs > nowMs && job.missed === "once") next.pendingMs.push(lastOccurrenceMs(cron, nowMs));
  }
  if (atMs <= nowMs && job.overlap === "skip") {
    next.pendingMs.push(nextOccurrenceMs(cron, atMs) > nowMs ? atMs : lastOccurrenceMs(cron, nowMs));
  } else {
    // A leader that is far behind takes a bounded stretch at a time, and the rest stays due.
    next.throughMs = Math.min(nowMs, atMs + lateMs);
    for (; atMs <= next.throughMs; atMs = nextOccurrenceMs(cron, atMs)) next.pendingMs.push(atMs);
  }

  const latestMs = next.pendingMs.at(-1);
  if (latestMs === undefined) return next;
  if (job.overlap === "skip" && (await isUnfinished(store, position.last))) {
    warn("a recurring job was left out: the one before has not finished", { recurring: job.id, at: isoTime(latestMs) });
    return { ...next, pendingMs: [] };
  }
  return { ...next, last: { queue: job.queue, id: occurrenceId(job, latestMs) } };
}

async function isUnfinished(store: Store, last: Position["last"]): Promise<boolean> {
  const job = last && (await store.jobs.get(last.queue, last.id));
  return job !== undefined && job.state !== "completed" && job.state !== "failed";
}

function occurrenceId(job: RecurringJob, atMs: number): string {
  return `${job.id}@${isoTime(atMs)}`;
}
