import { Buffer } from "node:buffer";
import { checkQueueName, requestTooLarge } from "../../model/api/requests.ts";
import type { BatchAdded } from "../../model/api/views.ts";
import { toNewBatch } from "../../model/enqueue/new-batch.ts";
import { queueOfSource, summaryOf, toNewJob } from "../../model/enqueue/new-job.ts";
import { type TraceContext, withTrace } from "../../model/enqueue/trace-context.ts";
import { MillraceError } from "../../model/errors.ts";
import type { JobRequest, NewJob } from "../../model/job.ts";
import { MAX_REQUEST_BYTES } from "../../model/limits.ts";
import type { Catalog } from "../../model/status.ts";
import type { Added, JobStore, Store } from "../../store/ports.ts";
import { joinTransaction } from "../../store/transactions.ts";
import { mapInSlices } from "../../util/event-loop.ts";
import type { CatalogReader } from "../catalog.ts";
import { checkData } from "./data.ts";

interface BatchRequest {
  jobs: JobRequest[];
  onEnd?: JobRequest & { queue?: string };
}

/** Where new jobs go, and the catalog that they are checked against. */
interface Destination {
  add: JobStore["add"];
  catalog: CatalogReader;
}

/** The store itself, or with `tx` the caller's own transaction. */
export async function destinationOf(
  { store, catalog }: { store: Store; catalog: CatalogReader },
  tx?: unknown,
): Promise<Destination> {
  if (tx === undefined) return { add: (jobs) => store.jobs.add(jobs), catalog };
  const joined = await joinTransaction(store, tx);
  return { add: joined.add, catalog: catalog.through(joined) };
}

/** Adds one job, or a list of them: all or none. Each that has no trace of its own joins `trace`. */
export async function addJobs(
  { add, catalog }: Destination,
  source: string,
  jobs: JobRequest | JobRequest[],
  trace?: TraceContext,
): Promise<Added> {
  const checked = await checkAgainst(catalog, [source], async (known) => {
    const check = createJobCheck(known, trace)(source);
    return Array.isArray(jobs) ? mapInSlices(jobs, (job, index) => check(job, `${index}.`)) : [check(jobs, "")];
  });
  return checked.length === 0 ? { ids: [], added: [] } : add(checked);
}

/**
 * Adds those of the jobs that pass, and gives the positions of the others. It gives no reasons: a producer learns one by
 * sending that job alone, which also has it judged by a fresh catalog.
 */
export async function addSeparateJobs(
  { add, catalog }: Destination,
  source: string,
  jobs: (JobRequest | undefined)[],
): Promise<Added & { skipped: number[] }> {
  const checked = await checkAgainst(catalog, [source], async (known) => {
    const check = createJobCheck(known, undefined)(source);
    return mapInSlices(jobs, (job) => {
      try {
        return job && check(job, "");
      } catch (error) {
        if (error instanceof MillraceError) return undefined;
        throw error;
      }
    });
  });
  const passed = checked.filter((job) => job !== undefined);
  const { ids, added } = passed.length === 0 ? { ids: [], added: [] } : await add(passed);
  return { ids, added, skipped: [...checked.keys()].filter((index) => !checked[index]) };
}

/** As `addJobs`, for the members of a batch and its `onEnd` job. */
export async function addBatch(
  { add, catalog }: Destination,
  source: string,
  { jobs, onEnd }: BatchRequest,
  trace?: TraceContext,
): Promise<BatchAdded> {
  const { queue: endSource = source, ...endJob } = onEnd ?? { name: "" };
  const batch = await checkAgainst(catalog, [source, endSource], async (known) => {
    requireOwnWorkers(known, source);
    requireEndQueue(known, endSource);
    const checkFor = createJobCheck(known, trace);
    const check = checkFor(source);
    const members = await mapInSlices(jobs, (job, index) => check(job, `jobs.${index}.`));
    return toNewBatch(source, members, onEnd && checkFor(endSource)(endJob, "onEnd."));
  });
  const { ids, added } = await add(batch.jobs);
  return { id: batch.id, ids: ids.slice(0, jobs.length), added: added.slice(0, jobs.length) };
}

/** A remembered catalog may accept a job but never refuse one: a manager may just have brought its queue or handler. */
async function checkAgainst<Checked>(
  catalog: CatalogReader,
  sources: [string, ...string[]],
  check: (catalog: Catalog) => Promise<Checked>,
): Promise<Checked> {
  checkQueueName(sources[0]);
  const recent = catalog.recent();
  const accepted = recent && (await check(recent).catch(() => undefined));
  return accepted ?? check(await catalog.readFor(...sources));
}

/** Gives the check for the jobs of a source. All that it checks, for any source, count towards one request's size. */
function createJobCheck(catalog: Catalog, trace: TraceContext | undefined) {
  const { queues, jobNames } = summaryOf(catalog);
  let bytes = 0;
  return (source: string) => {
    const queue = queueOfSource(queues, source);
    const summary = { queues: [queue], jobNames };
    const handlers = queue.observe ? [] : (catalog.handlers ?? []);
    return (request: JobRequest, at: string): NewJob => {
      const job = toNewJob(summary, source, request, at);
      bytes += Buffer.byteLength(job.dataJson);
      if (bytes > MAX_REQUEST_BYTES) throw requestTooLarge();
      checkData(handlers, job, `${at}data`);
      if (trace && job.meta?.traceparent === undefined) job.meta = withTrace(job.meta, trace);
      return job;
    };
  };
}

/** Other workers would not count a member's end, so the batch would stay open for ever. */
function requireOwnWorkers(catalog: Catalog, source: string): void {
  if (!queueOfSource(summaryOf(catalog).queues, source).observe) return;
  const message = `a batch needs millrace's own workers, and ${source} is only observed`;
  throw new MillraceError("invalid", message, { field: "queue" });
}

/** This queue is named in the body, so a wrong one is an invalid field, and not an address that was not found. */
function requireEndQueue(catalog: Catalog, source: string): void {
  try {
    requireOwnWorkers(catalog, source);
  } catch (error) {
    if (!(error instanceof MillraceError)) throw error;
    throw new MillraceError("invalid", `onEnd.queue: ${error.message}`, { field: "onEnd.queue" });
  }
}
