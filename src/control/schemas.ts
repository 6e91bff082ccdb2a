import { z } from "zod";
import { describeIssues } from "../config/issues.ts";
import { positiveSeconds, workerCount } from "../config/schema/fields.ts";
import { notAnOptionValue } from "../model/api/requests.ts";
import { MillraceError } from "../model/errors.ts";
import { JOB_STATES, type JobMeta, type JobOptions } from "../model/job.ts";
import {
  MAX_DELAY_SECONDS,
  MAX_ID_CHARACTERS,
  MAX_META_KEYS,
  MAX_PAGE_SIZE,
  MAX_PRIORITY,
  MAX_REQUEST_JOBS,
  MAX_TIMEOUT_SECONDS,
  MAX_TRIES,
  QUEUE_NAME,
  QUEUE_NAME_RULE,
} from "../model/limits.ts";
import { EVENT_TYPES } from "../model/listeners.ts";
import { mapInSlices } from "../util/event-loop.ts";
import { timeSchema } from "./time.ts";

const MAX_PROBLEMS_SHOWN = 5;

/** Null counts as left out, since many languages write it for a field that has no value. */
function optional<Schema extends z.ZodType>(schema: Schema) {
  return schema
    .nullable()
    .transform((value) => value ?? undefined)
    .optional();
}

// `toNewJob` holds these to their length: it counts characters, where zod counts UTF-16 units.
const shortText = z.string().meta({ minLength: 1, maxLength: MAX_ID_CHARACTERS });

const delaySeconds = z.number().min(0).max(MAX_DELAY_SECONDS);

// `toNewJob` also says which options cannot go together.
const jobSchema = z.strictObject({
  name: shortText,
  data: z.unknown().optional(),
  id: optional(shortText),
  ifExists: optional(z.enum(["keep", "replace"])).describe("What a known id does while its job has not started."),
  delaySeconds: optional(delaySeconds),
  // `toNewJob` reads it.
  runAt: optional(z.custom<JobOptions["runAt"]>().meta({ type: ["string", "number"] })).describe(
    "In place of delaySeconds: an ISO 8601 time (UTC unless it has an offset) or epoch milliseconds.",
  ),
  key: optional(shortText).describe("Whose job it is. Keys take turns, and jobs.perKey limits each."),
  sequence: optional(shortText).describe("Jobs with the same text run one at a time, in order."),
  debounce: optional(
    z.strictObject({ key: shortText, seconds: delaySeconds, maxSeconds: optional(delaySeconds) }),
  ).describe("One run with the newest data, once seconds pass with no new job under key."),
  priority: optional(z.int().min(1).max(MAX_PRIORITY)),
  tries: optional(z.int().min(1).max(MAX_TRIES)),
  timeoutSeconds: optional(z.number().positive().max(MAX_TIMEOUT_SECONDS)),
  backoffSeconds: optional(delaySeconds),
  // `toNewJob` checks it. A zod record would drop a key named `__proto__`.
  meta: optional(
    z
      .custom<JobMeta>()
      .meta({ type: "object", additionalProperties: { type: "string" }, maxProperties: MAX_META_KEYS }),
  ),
});

const jobListSchema = z.array(jobSchema).max(MAX_REQUEST_JOBS);
export const jobsSchema = z.union([jobSchema, jobListSchema]);

const onEndSchema = jobSchema
  .extend({ queue: optional(z.string().regex(QUEUE_NAME, QUEUE_NAME_RULE)).describe("The batch's, unless given.") })
  .describe("Runs once every member has ended. It takes no id, ifExists, delaySeconds, runAt, sequence or debounce.");
export const batchSchema = z.strictObject({ jobs: jobListSchema, onEnd: optional(onEndSchema) });
const batchOutline = batchSchema.extend({ jobs: z.custom<unknown[]>(Array.isArray, "must be a list of jobs") });

// Half a surrogate pair would reach the store as U+FFFD, and select the jobs of another key.
const exactText = z
  .string()
  .min(1)
  .max(1000)
  .refine((text) => text.isWellFormed(), "must be well-formed text");

const selection = {
  name: optional(z.string().min(1).max(1000)),
  key: optional(exactText),
  batch: optional(exactText).describe("The id of a batch: its members and its onEnd job."),
  since: optional(timeSchema),
  until: optional(timeSchema),
  error: optional(z.string().min(1).max(1000)),
};
const page = {
  limit: optional(z.coerce.number().int().min(1).max(MAX_PAGE_SIZE)),
  cursor: optional(z.string().max(2000)),
};
// History itself refuses an unknown type, and suggests the nearest.
const eventType = z.string().meta({ enum: [...EVENT_TYPES] });
const eventSelection = {
  queue: optional(z.string().max(100)),
  type: optional(z.union([eventType, z.array(eventType)])),
  managers: optional(z.union([z.boolean(), z.stringbool()])).describe("With queue: also managers' starts and stops."),
};
const reason = optional(z.string().max(1000));

export const idQuery = z.object({
  id: z.string().optional().describe("Replaces the id in the path, for one that a path cannot carry, such as `..`."),
});
export const listSchema = z.object({ state: optional(z.enum(JOB_STATES)), ...selection, ...page });
export const limitSchema = z.object({ limit: page.limit });
export const retrySchema = z.strictObject({ state: optional(z.literal("failed")), ...selection });
export const removeSchema = z.strictObject({ state: optional(z.enum(JOB_STATES).exclude(["active"])), ...selection });
export const spanSchema = z.object({ since: optional(timeSchema), until: optional(timeSchema) });
export const eventsSchema = z.object({ ...eventSelection, ...spanSchema.shape, ...page });
export const followSchema = z.object({ ...eventSelection, after: optional(z.string().max(2000)) });
export const seriesSchema = spanSchema.extend({ stepSeconds: optional(z.coerce.number().positive()) });
export const breachesSchema = spanSchema.extend({ queue: eventSelection.queue, ...page });
export const recurringListSchema = z.object({ queue: eventSelection.queue, ...page });
export const trafficSchema = spanSchema.extend({ cursor: page.cursor });
export const resetSchema = z.object({ reason });

export const overrideSchema = z.strictObject({
  minWorkers: optional(workerCount),
  maxWorkers: optional(workerCount),
  capacityPercent: optional(z.number().min(0).max(100)),
  ttlSeconds: optional(positiveSeconds),
  reason,
});

export const webhookSchema = overrideSchema.extend({ queue: z.string().max(100), reset: optional(z.boolean()) });

const optionWord = z.union([z.string(), z.number(), z.boolean()]);
const optionValue = z.union([optionWord, z.array(optionWord), z.null()]);
export const optionChangesSchema = z.record(z.string(), optionValue);

/** Checks a caller's input, or throws `invalid` with the field. `at` is the path of the value within the input. */
export function parseInput<Schema extends z.ZodType>(schema: Schema, value: unknown, at = ""): z.output<Schema> {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  // A hostile body can be wrong a million times over, and each suggestion costs a search.
  const issues = parsed.error.issues
    .slice(0, MAX_PROBLEMS_SHOWN)
    .map((issue) =>
      issue.code === "unrecognized_keys" ? { ...issue, keys: issue.keys.slice(0, MAX_PROBLEMS_SHOWN) } : issue,
    );
  const problems = describeIssues(schema, issues).map(({ field, message }) => ({
    field: [at, field].filter(Boolean).join("."),
    message: at ? `${at}${field ? "." : ": "}${message}` : message,
  }));
  const message = problems
    .filter((problem, index) => problem.field !== problems[index - 1]?.field)
    .map((problem) => problem.message.slice(0, 500))
    .join("; ");
  throw new MillraceError("invalid", message, { field: problems[0]?.field.slice(0, 200) || undefined });
}

/** As `jobsSchema`, but it counts before it looks, and stops at the first job that is wrong. */
export async function parseJobs(value: unknown): Promise<z.output<typeof jobsSchema>> {
  return Array.isArray(value) ? parseJobList(value, "") : parseInput(jobSchema, value);
}

/** As `batchSchema`, with the jobs read as `parseJobs` reads them. */
export async function parseBatch(value: unknown): Promise<z.output<typeof batchSchema>> {
  const { jobs, ...rest } = parseInput(batchOutline, value);
  return { ...rest, jobs: await parseJobList(jobs, "jobs.") };
}

/** As `parseJobs`, with undefined in place of each job that is wrong. */
export function parseSeparateJobs(jobs: unknown[]): Promise<(z.output<typeof jobSchema> | undefined)[]> {
  checkJobCount(jobs);
  return mapInSlices(jobs, (job) => jobSchema.safeParse(job).data);
}

function parseJobList(jobs: unknown[], at: string): Promise<z.output<typeof jobListSchema>> {
  checkJobCount(jobs);
  return mapInSlices(jobs, (job, index) => parseInput(jobSchema, job, `${at}${index}`));
}

function checkJobCount({ length }: unknown[]): void {
  if (length <= MAX_REQUEST_JOBS) return;
  throw new MillraceError("too-large", `a request holds ${MAX_REQUEST_JOBS} jobs at most, not ${length}`);
}

/** As `optionChangesSchema`, which would drop a key named `__proto__`. */
export function parseOptionChanges(value: unknown): z.output<typeof optionChangesSchema> {
  if (typeof value !== "object" || value === null || Array.isArray(value)) {
    throw new MillraceError("invalid", 'changes to settings are an object, such as {"min_workers": 2}');
  }
  const entries = Object.entries(value).filter(([, each]) => each !== undefined);
  const wrong = entries.find(([, each]) => !optionValue.safeParse(each).success);
  if (wrong) throw notAnOptionValue(wrong[0].slice(0, 100));
  return Object.fromEntries(entries);
}
