import { setImmediate } from "node:timers/promises";
import type { z } from "zod";
import { MillraceError } from "../model/errors.ts";
import type { Actor } from "../model/events.ts";
import type { JobView } from "../model/job.ts";
import { DEFAULT_PAGE_SIZE, MAX_REQUEST_BYTES } from "../model/limits.ts";
import { isJobId, type JobList, noSuchJob } from "../model/requests.ts";
import type { JobFilter } from "../store/ports.ts";
import { audit, type Context } from "./context.ts";
import type { listSchema } from "./schemas.ts";
import { epochMsOf } from "./time.ts";

type ListQuery = z.output<typeof listSchema>;
type Selection = Omit<ListQuery, "limit" | "cursor">;

/** Jobs read at once. Each may hold megabytes. */
const STEP_SIZE = 100;
/** A filter that matches little gives a short page after this many reads. */
const MAX_STEPS = 20;

export async function getJob(context: Context, queue: string, id: string): Promise<JobView> {
  const { sources } = await context.directory.resolve(queue);
  for (const source of isJobId(id) ? sources : []) {
    const job = await context.store.jobs.get(source, id);
    if (job) return job;
  }
  throw noSuchJob(queue, id);
}

/** A group's sources are listed one after another, so a cursor is a source's index and the store's cursor within it. */
export async function listJobs(context: Context, queue: string, query: ListQuery): Promise<JobList> {
  const { sources } = await context.directory.resolve(queue);
  const { limit = DEFAULT_PAGE_SIZE } = query;
  const filter = toFilter(context, query);
  let { index, cursor } = readCursor(query.cursor);
  const jobs: JobView[] = [];
  let characters = 0;
  for (let step = 0; step < MAX_STEPS && jobs.length < limit && characters < MAX_REQUEST_BYTES; step++) {
    const source = sources[index];
    if (source === undefined) break;
    if (step > 0) await setImmediate();
    const page = await context.store.jobs.list(source, filter, {
      limit: Math.min(STEP_SIZE, limit - jobs.length),
      cursor,
    });
    jobs.push(...page.jobs);
    if (jobs.length < limit) characters += JSON.stringify(page.jobs).length;
    cursor = page.nextCursor;
    if (cursor === undefined) index++;
  }
  return index < sources.length ? { jobs, nextCursor: `${index}.${cursor ?? ""}` } : { jobs };
}

const ONE_JOB = {
  retry: "only a failed job can be retried",
  remove: "a running job cannot be removed, so cancel it first",
  cancel: "only a job that has not finished can be cancelled",
};

export async function changeJob(
  context: Context,
  action: keyof typeof ONE_JOB,
  queue: string,
  id: string,
  actor: Actor,
): Promise<void> {
  const { jobs } = context.store;
  const source = (await getJob(context, queue, id)).queue;
  const changed = action === "cancel" ? await jobs.cancel(source, id) : await jobs[action](source, [id]);
  if (!changed) {
    const { state } = await getJob(context, source, id);
    throw new MillraceError("conflict", `job ${JSON.stringify(id)} is ${state}: ${ONE_JOB[action]}`);
  }
  context.log.info(`${actor.who} asked to ${action} a job`, { queue: source, id, ...actor });
}

/** Works a page at a time and lets the manager run in between. Resolves to how many jobs it changed. */
export async function changeJobs(
  context: Context,
  action: "retry" | "remove",
  queue: string,
  selection: Selection,
  actor: Actor,
): Promise<number> {
  const { jobs } = context.store;
  const { sources } = await context.directory.resolve(queue);
  const filter = toFilter(context, { ...selection, state: selection.state ?? "failed" });
  let changed = 0;
  for (const source of sources) {
    let cursor: string | undefined;
    do {
      const page = await jobs.list(source, filter, { limit: STEP_SIZE, cursor });
      const ids = page.jobs.map((job) => job.id);
      if (ids.length > 0) changed += await jobs[action](source, ids);
      cursor = page.nextCursor;
      await setImmediate();
    } while (cursor !== undefined);
  }
  if (changed > 0) await audit(context, { type: "OperatorActed", action, queue, jobs: changed, ...actor });
  return changed;
}

function toFilter({ store }: Context, { state, name, error, since, until }: Selection): JobFilter {
  const nowMs = store.nowMs();
  return { state, name, error, sinceMs: epochMsOf(since, nowMs), untilMs: epochMsOf(until, nowMs) };
}

function readCursor(text = "0."): { index: number; cursor: string | undefined } {
  const [, index, cursor] = /^(\d{1,3})\.(.*)$/s.exec(text) ?? [];
  if (index !== undefined) return { index: Number(index), cursor: cursor || undefined };
  throw new MillraceError("invalid", "cursor must be the nextCursor of an earlier page", { field: "cursor" });
}
