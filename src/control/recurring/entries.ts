// Sets, shows, lists and removes recurring jobs for the API and the client. It shows the config's entries too, and changes
// only those that were set at run time. The leader may be moving the same entry on, so each change is a compare-and-set
// that is tried again until it holds.

import { Buffer } from "node:buffer";
import { z } from "zod";
import { quoted } from "../../config/schema/cron.ts";
import { nextRunAt, recurringFieldsSchema, recurringIdSchema } from "../../config/schema/recurring.ts";
import { checkQueueName } from "../../model/api/requests.ts";
import type { RecurringView } from "../../model/api/views.ts";
import { queueOfSource, summaryOf } from "../../model/enqueue/new-job.ts";
import { isUnavailable, MillraceError } from "../../model/errors.ts";
import { toJson } from "../../model/json/json.ts";
import { DEFAULT_PAGE_SIZE } from "../../model/limits.ts";
import type { Catalog, RecurringJob } from "../../model/status.ts";
import { badCursor } from "../../store/drivers.ts";
import { PAGE_BOUNDS } from "../../store/rules.ts";
import { turnIfDue } from "../../util/event-loop.ts";
import type { Context } from "../context.ts";
import { checkData } from "../jobs/data.ts";
import { parseInput } from "../schemas.ts";
import {
  configuredEntry,
  ENTRIES_A_CALL,
  MAX_RECURRING_DATA_BYTES,
  problemOf,
  RecurringDocuments,
  type StoredEntry,
} from "./documents.ts";
import {
  addPending,
  advance,
  dueAtMs,
  LATE_MS,
  type Round,
  startingPosition,
  type Tracked,
  templateOf,
  timetableOf,
} from "./occurrences.ts";

const MAX_CHANGE_TRIES = 200;

type RecurringContext = Pick<Context, "store" | "catalog" | "log">;

const fields = recurringFieldsSchema.shape;

/** An entry of the config, without its `id`. Null counts as left out, as it does for a job. */
export const recurringInputSchema = recurringFieldsSchema.extend({
  data: z.unknown().optional(),
  timeZone: fields.timeZone.nullable(),
  key: fields.key.nullable().describe("The key of each job that it adds."),
  missed: fields.missed.nullable().describe("After an outage: add one job for all that were missed, or none."),
  overlap: fields.overlap.nullable().describe("While the job before is unfinished: add the next, or leave it out."),
});
export type RecurringInput = z.input<typeof recurringInputSchema>;

// Half a surrogate pair would reach the store as U+FFFD, and name another entry.
const idSchema = recurringIdSchema.refine((id) => id.isWellFormed(), "must be well-formed text");

/** Makes the entry, or replaces the one of this id. Its position is kept unless its cron line or time zone changes. */
export async function setRecurring(
  context: RecurringContext,
  id: string,
  input: RecurringInput,
): Promise<RecurringView> {
  const job = { id: parseInput(idSchema, id, "id"), ...parseFields(input) };
  const catalog = await context.catalog.readFor(job.queue);
  if (configuredEntry(catalog, id)) throw belongsToConfig(id);
  checkJob(catalog, job);

  const documents = new RecurringDocuments(context.store.control);
  for (let tries = 0; tries < MAX_CHANGE_TRIES; tries++) {
    const stored = await documents.read(id);
    const isSame = stored && JSON.stringify(stored.job) === JSON.stringify(job);
    if (isSame || (await replace(context, catalog, stored, job))) return viewOf(context, catalog, job, "api");
  }
  throw tooManyChanges(id);
}

function parseFields(input: RecurringInput): Omit<RecurringJob, "id"> {
  const given = parseInput(recurringInputSchema, input);
  // The size comes first, because the config's schema would call very large data invalid.
  const dataJson = toJson(given.data, "data", MAX_RECURRING_DATA_BYTES);
  const notNull = Object.entries(given).filter(([, value]) => value !== null);
  // The data is as it will be read back, so that the same input gives the same text.
  return { ...parseInput(recurringFieldsSchema, Object.fromEntries(notNull)), data: JSON.parse(dataJson) };
}

function checkJob(catalog: Catalog, job: RecurringJob): void {
  const summary = summaryOf(catalog);
  try {
    const template = templateOf(summary, job);
    const handlers = queueOfSource(summary.queues, job.queue).observe ? [] : (catalog.handlers ?? []);
    checkData(handlers, template, "data");
  } catch (error) {
    if (!(error instanceof MillraceError) || error.kind === "invalid") throw error;
    // An enqueue names its queue in the path. Here the queue is a field, so one that takes no jobs is bad input.
    throw new MillraceError("invalid", error.message, { field: "queue" });
  }
}

/** False if someone else got in between. */
async function replace(
  context: RecurringContext,
  catalog: Catalog,
  stored: StoredEntry | undefined,
  job: RecurringJob,
): Promise<boolean> {
  const documents = new RecurringDocuments(context.store.control);
  const nowMs = context.store.nowMs();
  if (!stored) return documents.set({ job, position: startingPosition(job, nowMs), version: null }, undefined);

  const keepsTimetable = stored.position.timetable === timetableOf(job);
  const round: Round = {
    store: context.store,
    catalog: summaryOf(catalog),
    nowMs,
    sinceMs: nowMs,
    lateMs: LATE_MS,
    save: (entries) => documents.save(entries),
    warn: (message, details) => context.log.warn(message, details),
  };
  const finished = problemOf(catalog, stored.job) ? stored : await addAsItWas(round, stored, keepsTimetable);
  if (!finished) return false;
  const { position, version } = finished;
  const next = keepsTimetable ? position : { ...position, timetable: timetableOf(job), throughMs: nowMs };
  return documents.set({ job, position: next, version }, stored.job.queue);
}

/**
 * Before an entry changes. Occurrences that were chosen may be in its old queue already, so they are added there. So are
 * those that have just come due by a timetable that is about to be forgotten. Undefined if someone else got in between.
 */
async function addAsItWas(round: Round, stored: StoredEntry, keepsTimetable: boolean): Promise<Tracked | undefined> {
  const undecidedMs = dueAtMs({ job: stored.job, position: { ...stored.position, pendingMs: [] } });
  const add = !keepsTimetable && undecidedMs > round.nowMs - LATE_MS ? advance : addPending;
  try {
    return (await add(round, [stored]))[0];
  } catch (error) {
    if (isUnavailable(error)) throw error;
    // The store refuses the old queue, and the change may be the cure. What is pending goes to the entry as it will be.
    return stored;
  }
}

/** An entry of either kind. It throws `not-found` if there is none. */
export async function getRecurring(context: RecurringContext, id: string): Promise<RecurringView> {
  parseInput(idSchema, id, "id");
  const catalog = await context.catalog.read();
  const configured = catalog && configuredEntry(catalog, id);
  if (configured) return viewOf(context, catalog, configured, "config");
  const stored = await new RecurringDocuments(context.store.control).read(id);
  if (stored) return viewOf(context, catalog, stored.job, "api");
  throw new MillraceError("not-found", `there is no recurring job ${quoted(id)}`, { field: "id" });
}

/** False if there was none. The jobs that it has added stay. */
export async function removeRecurring(context: RecurringContext, id: string): Promise<boolean> {
  parseInput(idSchema, id, "id");
  const documents = new RecurringDocuments(context.store.control);
  for (let tries = 0; tries < MAX_CHANGE_TRIES; tries++) {
    const stored = await documents.read(id);
    if (!stored) {
      const catalog = await context.catalog.read();
      if (catalog && configuredEntry(catalog, id)) throw belongsToConfig(id);
      return false;
    }
    if (await documents.remove(stored)) return true;
  }
  throw tooManyChanges(id);
}

/** A place in the list: the config's entries come first, and then the stored ones of each source in turn. */
const placeSchema = z.object({ part: z.int().min(0), after: z.string().optional() });
type Place = z.output<typeof placeSchema>;

/**
 * One page of the entries of both kinds. `queue` may be a source or a group, or one that has gone. A page ends early at
 * `PAGE_BOUNDS.bytes`.
 */
export async function listRecurring(
  context: RecurringContext,
  { queue, limit = DEFAULT_PAGE_SIZE, cursor }: { queue?: string; limit?: number; cursor?: string },
): Promise<{ recurring: RecurringView[]; nextCursor?: string }> {
  if (queue !== undefined) checkQueueName(queue);
  const start = cursor === undefined ? { part: 0 } : readCursor(cursor);
  const catalog = await context.catalog.read();
  const sources = catalog?.queues.find(({ config }) => config.name === queue)?.config.sources ?? [queue];
  const recurring: RecurringView[] = [];
  let bytes = 0;
  let place = start;
  for await (const { job, part } of entriesFrom(context, catalog, sources, start, limit + 1)) {
    if (recurring.length >= limit || bytes >= PAGE_BOUNDS.bytes) {
      return { recurring, nextCursor: Buffer.from(JSON.stringify(place)).toString("base64url") };
    }
    await turnIfDue();
    const view = viewOf(context, catalog, job, part === 0 ? "config" : "api");
    recurring.push(view);
    bytes += Buffer.byteLength(JSON.stringify(view));
    place = { part, after: job.id };
  }
  return { recurring };
}

/** A source of undefined stands for all. The store is asked for no more than `wanted` entries at a time. */
async function* entriesFrom(
  context: RecurringContext,
  catalog: Catalog | undefined,
  sources: (string | undefined)[],
  start: Place,
  wanted: number,
): AsyncGenerator<{ job: RecurringJob; part: number }> {
  if (start.part === 0) {
    const configured = (catalog?.recurring ?? [])
      .filter(({ id, queue }) => id > (start.after ?? "") && sources.some((source) => (source ?? queue) === queue))
      .sort((a, b) => (a.id < b.id ? -1 : 1));
    for (const job of configured) yield { job, part: 0 };
  }
  const documents = new RecurringDocuments(context.store.control);
  const limit = Math.min(wanted, ENTRIES_A_CALL);
  for (let part = Math.max(start.part, 1); part <= sources.length; part++) {
    let after = part === start.part ? start.after : undefined;
    do {
      const { entries, lastId } = await documents.page({ queue: sources[part - 1], after, limit });
      for (const { job } of entries) yield { job, part };
      after = lastId;
    } while (after !== undefined);
  }
}

function readCursor(cursor: string): Place {
  try {
    return placeSchema.parse(JSON.parse(Buffer.from(cursor, "base64url").toString()));
  } catch {
    throw badCursor();
  }
}

function viewOf(
  { store }: RecurringContext,
  catalog: Catalog | undefined,
  job: RecurringJob,
  origin: RecurringView["origin"],
): RecurringView {
  const { id, cron, timeZone, queue, name, data = null, key = null, missed, overlap } = job;
  const error = (catalog && problemOf(catalog, job)) ?? null;
  return {
    id,
    cron,
    timeZone,
    queue,
    name,
    data,
    key,
    missed,
    overlap,
    nextRunAt: error === null ? nextRunAt(job, store.nowMs()) : null,
    origin,
    error,
  };
}

function belongsToConfig(id: string): MillraceError {
  const message = `the recurring job ${quoted(id)} is in the config, and can be changed or removed only there`;
  return new MillraceError("conflict", message, { field: "id" });
}

function tooManyChanges(id: string): MillraceError {
  return new MillraceError("conflict", `too many changes to the recurring job ${quoted(id)} at once; try again`);
}
