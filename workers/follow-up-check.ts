// Whether a follow-up may be added. A refusal is thrown at the line that asked for it, and is final (final-errors.ts).
import type { Task } from "../src/airlock/intent.ts";
import { type NewBatch, toNewBatch } from "../src/model/enqueue/new-batch.ts";
import {
  type CatalogSummary,
  isOwnSchemaFinal,
  metaProblem,
  queueOfSource,
  toNewJob,
} from "../src/model/enqueue/new-job.ts";
import { withTrace } from "../src/model/enqueue/trace-context.ts";
import { MillraceError, messageOf } from "../src/model/errors.ts";
import type { JobRequest, NewJob } from "../src/model/job.ts";
import { MAX_REQUEST_BYTES, MAX_REQUEST_JOBS } from "../src/model/limits.ts";
import { isListenerJobId, newListenerJobId } from "../src/model/listeners.ts";
import type { ThreadJob } from "../src/model/thread.ts";
import { traceFollowUp } from "../src/tracing/spans.ts";
import { parseData } from "./data-schema.ts";
import { markFinal } from "./final-errors.ts";
import type { Handlers } from "./handlers.ts";

/** What follow-ups are checked by: in a worker the cluster's catalog, and in a test one that has every queue. */
export interface FollowUpRules {
  handlers: Handlers;
  catalogFor(source: string): CatalogSummary;
  /** The job that a function stands for, if any. */
  nameOf(task: Task): string | undefined;
}

export type Parent = Pick<ThreadJob, "id" | "source" | "meta">;
export type FollowUpRequest = JobRequest & { queue?: string };

/** `at` prefixes the field in errors. */
export function checkFollowUp(
  rules: FollowUpRules,
  parent: Parent,
  source: string,
  request: JobRequest,
  at = "",
): NewJob {
  const catalog = rules.catalogFor(source);
  let job: NewJob;
  try {
    job = toNewJob(catalog, source, request, at);
  } catch (error) {
    const field = error instanceof MillraceError ? error.field : undefined;
    const isUnknown = field === "queue" || field === `${at}name`;
    const { name } = request;
    const isText = typeof source === "string" && typeof name === "string";
    throw markFinal(error, isUnknown && isText ? { source, name } : undefined);
  }
  if (isOwnSchemaFinal(catalog, source, job.name)) checkSchema(rules.handlers, job, at);
  passMetaOn(parent, job, at);
  return job;
}

/** The batch belongs to the parent's source, wherever its jobs go. */
export function checkBatch(
  rules: FollowUpRules,
  parent: Parent,
  members: readonly FollowUpRequest[],
  onEnd: FollowUpRequest | undefined,
): NewBatch {
  let characters = 0;
  const check = (request: FollowUpRequest, field: string) => {
    if (typeof request !== "object" || request === null) throw invalid(field, "must be a job, such as {name, data}");
    const { queue = parent.source, ...rest } = request;
    const job = checkFollowUp(rules, parent, queue, rest, `${field}.`);
    characters += job.dataJson.length;
    if (characters > MAX_REQUEST_BYTES) throw tooMany();
    // Other workers would not count a member's end, so the batch would stay open for ever.
    if (!queueOfSource(rules.catalogFor(job.source).queues, job.source).observe) return job;
    throw invalid(`${field}.queue`, `is ${job.source}, which is only observed; a batch needs millrace's own workers`);
  };
  const checked = Array.from(members, (member, index) => check(member, `jobs.${index}`));
  const end = onEnd === undefined ? undefined : check(onEnd, "onEnd");
  try {
    const batch = toNewBatch(parent.source, checked, end);
    // An `onEnd` job has the id of its batch, and what a listener's job leads to must be known by its id.
    return isListenerJobId(parent.id) ? withId(batch, newListenerJobId()) : batch;
  } catch (error) {
    throw markFinal(error);
  }
}

export function invalid(field: string, problem: string): MillraceError {
  return markFinal(new MillraceError("invalid", `${field} ${problem}`, { field }));
}

export function tooMany(): MillraceError {
  const message = `one attempt may enqueue ${MAX_REQUEST_JOBS} jobs and 16 MiB at most`;
  return markFinal(new MillraceError("too-large", message));
}

function withId({ jobs }: NewBatch, id: string): NewBatch {
  const rename = ({ batch, ...job }: NewJob) => ({
    ...job,
    ...(batch?.isEnd && { id }),
    batch: batch && { ...batch, id },
  });
  return { id, jobs: jobs.map(rename) };
}

function checkSchema(handlers: Handlers, { source, name, dataJson }: NewJob, at: string): void {
  const schema = handlers.named.get(name)?.schema;
  try {
    const parsed = schema && parseData(schema, name, JSON.parse(dataJson) ?? undefined);
    // An asynchronous schema cannot answer here; it has its say when the follow-up runs.
    if (parsed instanceof Promise) parsed.catch(() => {});
  } catch (error) {
    const placed = at && new MillraceError("invalid", `${at}data: ${messageOf(error)}`, { field: `${at}data` });
    throw markFinal(placed || error, { source, name, dataJson });
  }
}

/** The follow-up's own keys win over the inherited ones, and a `traceparent` of its own over a new span's. */
function passMetaOn(parent: Parent, job: NewJob, at: string): void {
  const trace = job.meta?.traceparent === undefined ? traceFollowUp(job.source, job.name) : undefined;
  if (parent.meta) {
    const field = `${at}meta`;
    const problem = job.meta && metaProblem({ ...parent.meta, ...job.meta });
    if (problem)
      throw markFinal(new MillraceError("invalid", `${field}, with what it inherits, ${problem}`, { field }));
    job.meta = { ...parent.meta, ...job.meta };
  }
  if (trace) job.meta = withTrace(job.meta, trace);
}
