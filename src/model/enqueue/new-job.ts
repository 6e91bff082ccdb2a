import { Buffer } from "node:buffer";
import { suggestion } from "../../util/text.ts";
import { parseEpochMs } from "../../util/time.ts";
import { MillraceError } from "../errors.ts";
import type { Debounce, JobMeta, JobOptions, JobRequest, NewJob, RetryOptions } from "../job.ts";
import { toExactJson } from "../json/json.ts";
import {
  MAX_DELAY_SECONDS,
  MAX_ID_CHARACTERS,
  MAX_META_BYTES,
  MAX_META_KEYS,
  MAX_PRIORITY,
  MAX_TIMEOUT_SECONDS,
  MAX_TRIES,
} from "../limits.ts";
import { requireOwnJobs } from "../observed.ts";
import type { QueueConfig } from "../queue.ts";
import type { Catalog } from "../status.ts";

/** What it takes to tell whether a job may be added. Plain data, so that workers can check follow-ups too. */
export interface CatalogSummary {
  queues: (Pick<QueueConfig, "name" | "sources" | "reader"> & {
    jobs: Pick<QueueConfig["jobs"], "dedupeSeconds">;
    observe?: boolean;
  })[];
  /** Null when any name will do. */
  jobNames: string[] | null;
  /** The names whose schema differs from host to host. */
  mixedSchemas?: string[];
}

const summaries = new WeakMap<Catalog, CatalogSummary>();

export function summaryOf(catalog: Catalog): CatalogSummary {
  const known = summaries.get(catalog);
  if (known) return known;
  const names = catalog.handlers?.map(({ name }) => name);
  const seen = new Set<string>();
  const summary = {
    queues: catalog.queues.map(({ config: { name, sources, jobs, observe, reader } }) => {
      return { name, sources, jobs: { dedupeSeconds: jobs.dedupeSeconds }, observe, reader };
    }),
    mixedSchemas: names?.filter((name) => seen.has(name) || !seen.add(name)),
    jobNames: names && !catalog.acceptsAnyName ? [...seen] : null,
  };
  summaries.set(catalog, summary);
  return summary;
}

/** Whether a worker may refuse a follow-up by its own schema: not if it may be run by code that has another. */
export function isOwnSchemaFinal({ queues, mixedSchemas }: CatalogSummary, source: string, name: string): boolean {
  return !queueOfSource(queues, source).observe && !mixedSchemas?.includes(name);
}

export const NUMBER_RULES: [
  keyof RetryOptions | "delaySeconds" | "priority",
  min: number,
  max: number,
  whole: boolean,
][] = [
  ["delaySeconds", 0, MAX_DELAY_SECONDS, false],
  ["priority", 1, MAX_PRIORITY, true],
  ["tries", 1, MAX_TRIES, true],
  ["timeoutSeconds", 0.001, MAX_TIMEOUT_SECONDS, false],
  ["backoffSeconds", 0, MAX_DELAY_SECONDS, false],
];
export const TEXT_OPTIONS = ["id", "key", "sequence"] as const;
export const TEXT_RULE = `must be text of 1 to ${MAX_ID_CHARACTERS} characters`;
export const OPTION_NAMES = [
  "meta",
  "ifExists",
  "runAt",
  "debounce",
  ...TEXT_OPTIONS,
  ...NUMBER_RULES.map(([key]) => key),
];
const FIELDS = new Set(["name", "data", ...OPTION_NAMES]);
/** Options that cannot be given together, and why. */
export const CLASHES: [keyof JobOptions, keyof JobOptions, string][] = [
  ["runAt", "delaySeconds", "both say when the job runs"],
  ["debounce", "delaySeconds", "both say when the job runs"],
  ["debounce", "runAt", "both say when the job runs"],
  ["debounce", "id", "debounce.key is what makes two jobs the same"],
  ["debounce", "sequence", "the runs of one debounce.key are in sequence already"],
];

type Refuse = (field: string, problem: string) => MillraceError;

/** The queue that takes jobs sent to `source`. */
export function queueOfSource<Queue extends { name: string; sources: string[] }>(
  queues: readonly Queue[],
  source: string,
): Queue {
  const queue = queues.find((each) => each.sources.includes(source));
  if (queue) return queue;
  const group = queues.find((each) => each.name === source);
  if (group) {
    const message = `"${source}" is a group; use one of its sources: ${group.sources.join(", ")}`;
    throw new MillraceError("invalid", message, { field: "queue" });
  }
  const known = queues.flatMap((each) => each.sources);
  const message = `there is no queue "${String(source).slice(0, 120)}"${suggestion(String(source), known)}`;
  throw new MillraceError("not-found", message, { field: "queue" });
}

/**
 * The one check that every new job passes, whether it comes by route, client, handler or cron line.
 * It is written out, not a zod schema, so that a worker starts without loading zod. `at` prefixes the field in errors.
 */
export function toNewJob(catalog: CatalogSummary, source: string, request: JobRequest, at = ""): NewJob {
  const queue = queueOfSource(catalog.queues, source);
  requireOwnJobs(queue, "add");
  const refuse: Refuse = (field, problem) =>
    new MillraceError("invalid", `${at}${field} ${problem}`, { field: at + field });
  const { name } = request;
  for (const key in request) {
    if (!FIELDS.has(key)) throw refuse(key.slice(0, 100), `is not an option of a job${suggestion(key, FIELDS)}`);
  }
  if (!isShortText(name)) throw refuse("name", TEXT_RULE);
  // The handlers of an observed queue run elsewhere, and are not the ones in the catalog.
  if (!queue.observe && catalog.jobNames && !catalog.jobNames.includes(name)) {
    throw refuse("name", `"${name}" is not an exported handler${suggestion(name, catalog.jobNames)}`);
  }
  const dataJson = toExactJson(request.data, `${at}data`);
  const job: NewJob = { source, name, dataJson, dedupeSeconds: queue.jobs.dedupeSeconds };
  for (const key of TEXT_OPTIONS) {
    const value = request[key];
    if (value === undefined) continue;
    if (!isShortText(value)) throw refuse(key, TEXT_RULE);
    job[key] = value;
  }
  for (const [key, min, max, whole] of NUMBER_RULES) {
    const value = request[key];
    if (value === undefined) continue;
    if (typeof value !== "number" || !(value >= min && value <= max) || (whole && !Number.isInteger(value))) {
      throw refuse(key, `must be a ${whole ? "whole " : ""}number from ${min} to ${max}`);
    }
    job[key] = value;
  }
  if (request.runAt !== undefined) job.runAtMs = toRunAtMs(request.runAt, refuse);
  if (request.debounce !== undefined) job.debounce = toDebounce(request.debounce, refuse);
  if (request.ifExists !== undefined && replaces(request, refuse)) job.ifExists = "replace";
  const clash = CLASHES.find(([one, other]) => request[one] !== undefined && request[other] !== undefined);
  if (clash) throw refuse(clash[0], `cannot be given with ${clash[1]}: ${clash[2]}`);
  const needsOurWorkers = queue.observe && (["key", "sequence", "debounce"] as const).find((option) => job[option]);
  if (needsOurWorkers) throw refuse(needsOurWorkers, `needs millrace's own workers, and ${source} is only observed`);
  if (request.meta === undefined) return job;
  const problem = metaProblem(request.meta);
  if (problem) throw refuse("meta", problem);
  if (Object.keys(request.meta).length > 0) job.meta = { ...request.meta };
  return job;
}

function toRunAtMs(runAt: unknown, refuse: Refuse): number {
  const value = runAt instanceof Date ? runAt.getTime() : runAt;
  const epochMs = typeof value === "string" || typeof value === "number" ? parseEpochMs(`${value}`.trim()) : undefined;
  if (epochMs === undefined) {
    throw refuse("runAt", "must be a Date, an ISO 8601 time (UTC unless it has an offset) or epoch milliseconds");
  }
  if (epochMs > Date.now() + MAX_DELAY_SECONDS * 1000) throw refuse("runAt", "may be 10 years ahead at most");
  return Math.ceil(epochMs);
}

function toDebounce(debounce: Debounce, refuse: Refuse): Debounce {
  if (typeof debounce !== "object" || debounce === null)
    throw refuse("debounce", "must be {key, seconds, maxSeconds?}");
  const { key, seconds, maxSeconds, ...rest } = debounce;
  const [unknown] = Object.keys(rest);
  if (unknown !== undefined) {
    const advice = suggestion(unknown, ["key", "seconds", "maxSeconds"]);
    throw refuse(`debounce.${unknown.slice(0, 100)}`, `is not an option of debounce${advice}`);
  }
  if (!isShortText(key)) throw refuse("debounce.key", TEXT_RULE);
  const checkSeconds = (field: string, value: unknown, min: number) => {
    if (typeof value === "number" && value >= min && value <= MAX_DELAY_SECONDS) return;
    throw refuse(`debounce.${field}`, `must be a number from ${min} to ${MAX_DELAY_SECONDS}`);
  };
  checkSeconds("seconds", seconds, 0);
  if (maxSeconds === undefined) return { key, seconds };
  checkSeconds("maxSeconds", maxSeconds, seconds);
  return { key, seconds, maxSeconds };
}

function replaces({ ifExists, id }: JobRequest, refuse: Refuse): boolean {
  if (ifExists !== "keep" && ifExists !== "replace") throw refuse("ifExists", 'must be "keep" or "replace"');
  if (id === undefined) throw refuse("ifExists", "needs an id, which says which job is meant");
  return ifExists === "replace";
}

/** Why a value cannot be a job's `meta`, as words that follow its name. Undefined if it can. */
export function metaProblem(meta: unknown): string | undefined {
  const isMap = typeof meta === "object" && meta !== null && !(Symbol.iterator in meta);
  if (!isMap) return 'must be an object of text, such as {"tenant": "acme"}';
  const entries = Object.entries(meta);
  if (entries.length > MAX_META_KEYS) return `may have ${MAX_META_KEYS} keys at most, not ${entries.length}`;
  for (const [key, value] of entries) {
    if (!isShortText(key)) return `must have keys of 1 to ${MAX_ID_CHARACTERS} characters`;
    if (typeof value !== "string" || !value.isWellFormed())
      return `must hold only text, and ${JSON.stringify(key)} does not`;
  }
  const bytes = metaBytes(Object.fromEntries(entries));
  return bytes > MAX_META_BYTES ? `may be ${MAX_META_BYTES} bytes at most as JSON, not ${bytes}` : undefined;
}

export function metaBytes(meta: JobMeta | undefined): number {
  return meta ? Buffer.byteLength(JSON.stringify(meta)) : 0;
}

/** Half a surrogate pair would not survive UTF-8, and two such ids would become one. */
function isShortText(value: unknown): value is string {
  if (typeof value !== "string" || value === "" || value.length > 2 * MAX_ID_CHARACTERS) return false;
  return value.isWellFormed() && (value.length <= MAX_ID_CHARACTERS || [...value].length <= MAX_ID_CHARACTERS);
}
