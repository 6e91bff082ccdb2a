// What can be done with jobs. This file reads and changes them, one at a time or by a filter: sources.ts says which sources
// a queue's name stands for, lists.ts pages through several as one, and matching-pages.ts finds the jobs of a change in bulk.
// enqueue.ts adds jobs and batches, and data.ts checks their data against the handler's schema. batches.ts and keys.ts
// show a queue's open batches and busiest keys.

import type { z } from "zod";
import { isJobId, noSuchJob } from "../../model/api/requests.ts";
import type { AttemptList, JobList, JobsChanged, JobsFound, JobView } from "../../model/api/views.ts";
import { BLOCKER_WORDS } from "../../model/blockers.ts";
import { MillraceError, messageOf } from "../../model/errors.ts";
import type { Actor } from "../../model/events.ts";
import { DEFAULT_PAGE_SIZE } from "../../model/limits.ts";
import type { JobFilter } from "../../store/ports.ts";
import { isoTime } from "../../util/clock.ts";
import { audit, type Context } from "../context.ts";
import type { listSchema } from "../schemas.ts";
import { epochMsOf } from "../time.ts";
import { listSources } from "./lists.ts";
import { matchingPages } from "./matching-pages.ts";
import { inAnySource, sourcesOf } from "./sources.ts";

type ListQuery = z.output<typeof listSchema>;
type Selection = Omit<ListQuery, "limit" | "cursor">;

/** A search asks this many sources at once, and stops once it has found as many jobs. */
const SEARCH_SOURCES = 20;

async function readJob<Found>(
  context: Context,
  queue: string,
  id: string,
  read: (source: string) => Promise<Found | undefined>,
): Promise<Found> {
  const found = await inAnySource(context, queue, async (source) => (isJobId(id) ? read(source) : undefined));
  if (found) return found;
  throw noSuchJob(queue, id);
}

export function getJob(context: Context, queue: string, id: string): Promise<JobView> {
  return readJob(context, queue, id, (source) => context.store.jobs.get(source, id));
}

export function getAttempts(context: Context, queue: string, id: string): Promise<AttemptList> {
  return readJob(context, queue, id, (source) => context.store.jobs.attempts(source, id));
}

/** Looks in every source of the catalog, and in those that have left it and still hold unfinished jobs. */
export async function findJobs({ catalog, store }: Context, id: string): Promise<JobsFound> {
  if (!isJobId(id)) return { jobs: [], more: false };
  const [known, unfinished] = await Promise.all([catalog.read(), store.jobs.unfinished()]);
  const configured = known?.queues.flatMap(({ config }) => (config.reader ? [] : config.sources)) ?? [];
  const sources = [...new Set([...configured, ...unfinished.map(({ source }) => source)])];
  const jobs: JobView[] = [];
  while (sources.length > 0 && jobs.length < SEARCH_SOURCES) {
    const found = await Promise.all(sources.splice(0, SEARCH_SOURCES).map((source) => store.jobs.get(source, id)));
    jobs.push(...found.filter((job) => job !== undefined));
  }
  return { jobs, more: sources.length > 0 };
}

export async function listJobs(context: Context, queue: string, query: ListQuery): Promise<JobList> {
  const { limit = DEFAULT_PAGE_SIZE, cursor } = query;
  return listSources(context, await sourcesOf(context, queue), toFilter(context, query), { limit, cursor });
}

const ONE_JOB = {
  retry: "only a failed job can be retried",
  remove: "a running job cannot be removed, so cancel it first",
  cancel: "only a job that has not finished can be cancelled",
};

const HELD_BY_BULLMQ =
  "it cannot be removed while a child in its flow runs, or while it is a BullMQ scheduler's next job";

export async function changeJob(
  context: Context,
  action: keyof typeof ONE_JOB,
  queue: string,
  id: string,
  actor: Actor,
): Promise<JobsChanged> {
  const { jobs } = context.store;
  const source = (await getJob(context, queue, id)).queue;
  const change = {
    cancel: () => jobs.cancel(source, id, actor.who),
    retry: () => jobs.retry(source, [id], actor.who),
    remove: () => jobs.remove(source, [id]),
  };
  const changed = await change[action]();
  if (!changed) {
    const { state } = await getJob(context, source, id);
    const why = action === "remove" && state !== "active" ? HELD_BY_BULLMQ : ONE_JOB[action];
    throw new MillraceError("conflict", `job ${JSON.stringify(id)} is ${state}: ${why}`);
  }
  context.log.info(`${actor.who} asked to ${action} a job`, { queue: source, id, ...actor });
  return { count: 1 };
}

/** Makes a delayed job due now, and gives the job as it then is. */
export async function promoteJob(context: Context, queue: string, id: string, actor: Actor): Promise<JobView> {
  const { store } = context;
  const before = await getJob(context, queue, id);
  const source = before.queue;
  if (!(await store.jobs.promote(source, id))) {
    const { state, blockedBy } = await getJob(context, source, id);
    const why = blockedBy ? BLOCKER_WORDS[blockedBy] : `is ${state}`;
    const message = `job ${JSON.stringify(id)} ${why}: only a job that waits for its time can be promoted`;
    throw new MillraceError("conflict", message);
  }
  context.log.info(`${actor.who} asked to promote a job`, { queue: source, id, ...actor });
  // The job may have run and been pruned already, or the store may just have gone. It was promoted all the same.
  const after = await store.jobs.get(source, id).catch(() => undefined);
  return after ?? { ...before, state: "waiting", readyAt: isoTime(store.nowMs()) };
}

/** Works a page at a time, and lets the event loop turn in between. */
export async function changeJobs(
  context: Context,
  action: "retry" | "remove",
  queue: string,
  selection: Selection,
  actor: Actor,
): Promise<JobsChanged> {
  const { jobs } = context.store;
  const sources = await sourcesOf(context, queue);
  const filter = toFilter(context, { ...selection, state: selection.state ?? "failed" });
  const change = (source: string, ids: string[]) =>
    action === "retry" ? jobs.retry(source, ids, actor.who) : jobs.remove(source, ids, filter.state);
  let count = 0;
  let matched = 0;
  try {
    for await (const { source, ids } of matchingPages(context.store, sources, filter)) {
      count += await change(source, ids);
      matched += ids.length;
    }
  } catch (cause) {
    if (count === 0) throw cause;
    const stopped = `the ${action} stopped after ${count} or more jobs; send it again for the rest`;
    if (cause instanceof MillraceError) throw new MillraceError(cause.kind, `${stopped}: ${cause.message}`, { cause });
    // Only a MillraceError is known to hold no secret.
    context.log.error(stopped, { queue, error: messageOf(cause) });
    throw new MillraceError("failed", `${stopped}: the store failed, and the log has the cause`, { cause });
  } finally {
    if (count > 0) await audit(context, { type: "OperatorActed", action, queue, jobs: count, ...actor });
  }
  return matched > count ? { count, skipped: matched - count } : { count };
}

function toFilter({ store }: Context, { state, name, key, batch, error, since, until }: Selection): JobFilter {
  const nowMs = store.nowMs();
  return { state, name, key, batch, error, sinceMs: epochMsOf(since, nowMs), untilMs: epochMsOf(until, nowMs) };
}
