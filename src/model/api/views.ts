// What the API, the client and the CLI show. Each shape is written once, as a schema: /openapi.json is made from the
// schemas, and the types are derived from them. They check nothing at run time. The HTTP client imports only the types
// from here, and so loads no zod.
import { z } from "zod";
import { ATTEMPT_OUTCOMES, BLOCKERS, JOB_STATES } from "../job.ts";
import { EVENT_TYPES } from "../listeners.ts";
import type { Origins, Override, QueueConfig } from "../queue.ts";
import type { LimitingFactor, QueueMetrics, ScalingDecision } from "../scaling.ts";
import type { QueueFigures } from "../status.ts";
import { HEALTHS, TROUBLE_KINDS } from "./diagnosis.ts";

const time = z.string().meta({ format: "date-time" });
const amount = z.int().min(0);
export const nextCursor = z
  .string()
  .optional()
  .describe("Absent on the last page. Earlier pages may be short or empty.");

/** A part whose type belongs to the scaling code, and of which /openapi.json says only what kind of value it is. */
function opaque<T>(type: "object" | "string" = "object") {
  return z.custom<T>().meta({ type });
}

export const jobView = z.object({
  id: z.string(),
  queue: z.string(),
  name: z.string(),
  data: z.unknown(),
  meta: z.record(z.string(), z.string()),
  state: z.enum(JOB_STATES),
  blockedBy: z
    .enum(BLOCKERS)
    .nullable()
    .describe("What holds it: its key's limit, an earlier job of its sequence or debounce key, or its batch."),
  priority: z.int().nullable(),
  key: z.string().nullable(),
  sequence: z.string().nullable(),
  batch: z
    .object({ id: z.string(), queue: z.string() })
    .nullable()
    .describe("The batch that it is a member of. A batch's onEnd job has this too, and has the batch's id."),
  attempts: amount.describe("Tries used, the running one included."),
  stalls: amount,
  enqueuedAt: time,
  readyAt: time.describe("When the latest attempt could first have started. Its wait runs from here to startedAt."),
  startedAt: time.nullable(),
  finishedAt: time.nullable(),
  progress: z.unknown(),
  result: z.unknown(),
  error: z.string().nullable().describe("The latest failed attempt's message. Null once the job has completed."),
  stack: z.string().nullable().describe("That error's stack, and then its fields and causes."),
});
export interface JobView<Result = unknown> extends z.output<typeof jobView> {
  result: Result | null;
}

const logLine = z.object({ at: time, message: z.string(), fields: z.unknown().optional() });
export type LogLine = z.output<typeof logLine>;

const attemptView = z.object({
  attempt: amount.describe(
    "As job.attempt. It repeats after an attempt that used no try, and is 1 again after a retry.",
  ),
  startedAt: time,
  finishedAt: time.nullable().describe("Null while it runs, and where another program ran it and did not say."),
  outcome: z.enum(ATTEMPT_OUTCOMES),
  host: z.string().nullable(),
  error: z.string().nullable(),
  stack: z.string().nullable().describe("The error's stack, and then its fields and causes."),
  logs: z.array(logLine).describe("What it passed to job.log. Of a long log, the start and the end."),
});
export type AttemptView = z.output<typeof attemptView>;

export const attemptList = z.object({
  attempts: z.array(attemptView).describe("Oldest first."),
  actions: z
    .array(z.object({ action: z.enum(["retry", "cancel"]), at: time, who: z.string() }))
    .describe("What operators did to the job, oldest first."),
  omitted: amount.describe("How many older attempts and actions are no longer kept."),
});
export interface AttemptList extends z.output<typeof attemptList> {}

export const jobsFound = z.object({
  jobs: z.array(jobView).describe("An id is unique only within a queue, so there may be several."),
  more: z.boolean().describe("So many queues have the id that the search stopped early."),
});
export type JobsFound = z.output<typeof jobsFound>;

export const jobsAdded = z.object({
  ids: z.array(z.string()),
  added: z.array(z.boolean()).describe("For each id: false if it was known, so that nothing was stored."),
  skipped: z
    .array(z.int())
    .optional()
    .describe("Only with Prefer: separate-jobs. The positions of the jobs that were refused, which have no id."),
});
export type JobsAdded = z.output<typeof jobsAdded>;

export const batchAdded = z.object({
  id: z.string().describe("The batch's id, which is also that of its onEnd job."),
  ids: z.array(z.string()).describe("One for each of jobs."),
  added: z.array(z.boolean()).describe("For each of ids: false if it was known, so that it is no member."),
});
export interface BatchAdded extends z.output<typeof batchAdded> {}

export const batchView = z.object({
  id: z.string(),
  queue: z.string(),
  total: amount,
  completed: amount,
  failed: amount.describe("Members that failed, were cancelled, or were removed before they had finished."),
  createdAt: time,
  endedAt: time.nullable().describe("When its last member ended. The counts are final from then on."),
  onEnd: z.object({ queue: z.string(), id: z.string() }).nullable(),
});
export interface BatchView extends z.output<typeof batchView> {}

export const batchList = z.object({ batches: z.array(batchView).describe("Oldest first.") });

const keyView = z.object({
  key: z.string(),
  queue: z.string(),
  waiting: amount,
  held: amount.describe("The part of waiting that the key's limit keeps back."),
  active: amount,
});
export interface KeyView extends z.output<typeof keyView> {}

export const keyList = z.object({
  keys: z
    .array(keyView)
    .describe("Most waiting and active jobs first. In a group, a key has an entry for each source."),
});

export const jobList = z.object({ jobs: z.array(jobView), nextCursor });
export interface JobList extends z.output<typeof jobList> {}

export const jobsChanged = z.object({
  count: amount,
  skipped: amount.optional().describe("Present if jobs matched but were left, as when one started meanwhile."),
});
export type JobsChanged = z.output<typeof jobsChanged>;

const decision: z.ZodType<ScalingDecision> = z.object({
  targetWorkers: amount,
  neededWorkers: amount.optional().describe("Present if the wait target needs fewer than the strategy asked for."),
  reason: z.string(),
  confidence: z.number(),
  predictedPickupSeconds: z.number(),
  limitingFactor: opaque<LimitingFactor>("string"),
  steps: z.array(z.object({ by: z.string(), targetWorkers: z.number(), reason: z.string() })),
});

const override: z.ZodType<Override> = z.object({
  minWorkers: amount.optional(),
  maxWorkers: amount.optional(),
  capacityPercent: z.number().optional(),
  reason: z.string().optional(),
  setBy: z.string(),
  setAt: time,
  expiresAt: time.optional(),
});

export const queueView = z.object({
  name: z.string(),
  sources: z.array(z.string()),
  paused: z.boolean().describe("Every source is paused."),
  pausedSources: z.array(z.string()),
  heldBy: z.enum(["hold", "rate-limit", "max-active"]).nullable(),
  jobs: z.record(z.enum(JOB_STATES), amount),
  heldByKeys: amount.optional().describe("The part of jobs.waiting that the limits of their keys keep back."),
  oldestWaitSeconds: z.number(),
  workers: z
    .object({ current: amount, busy: amount, target: amount, min: amount, max: amount })
    .describe("min and max are the bounds now in force."),
  sla: z.object({
    targetSeconds: z.number(),
    percentile: z.number(),
    breached: z.boolean(),
    severity: z.enum(["warning", "error"]).nullable(),
    since: time.nullable(),
  }),
  diagnosis: z
    .object({ health: z.enum(HEALTHS), findings: z.array(z.object({ cause: z.string(), advice: z.string() })) })
    .describe("What holds the queue back and what to change, the most pressing first."),
  startFailure: z.string().nullable().describe("Why its workers cannot start, on some host."),
  troubles: z
    .array(z.object({ kind: z.enum(TROUBLE_KINDS), cause: z.string(), advice: z.string() }))
    .optional()
    .describe("What is wrong with its reader or fleet. Absent for a queue with neither, and while no manager runs."),
  decision: decision.nullable().describe("Null while no manager runs, as are metrics and figures."),
  metrics: opaque<QueueMetrics>().nullable(),
  figures: opaque<QueueFigures>().nullable(),
  override: override.nullable(),
  recurring: z.array(
    z.object({ id: z.string(), name: z.string(), cron: z.string(), timeZone: z.string(), nextRunAt: time.nullable() }),
  ),
  config: opaque<QueueConfig>().describe("The values in force."),
  origins: opaque<Origins>().describe("Where each value that is not a default came from."),
});
export interface QueueView extends z.output<typeof queueView> {}

export const queueChange = queueView.extend({ changed: z.boolean().describe("False if it was that way already.") });
export interface QueueChange extends z.output<typeof queueChange> {}

export const queueList = z.object({
  queues: z.array(queueView),
  unconfigured: z
    .array(z.object({ name: z.string(), jobs: amount }))
    .describe(
      "Queues that hold unfinished jobs although no config names them, as after a rename. No worker runs them.",
    ),
});
export type QueueList = z.output<typeof queueList>;

export const recurringView = z.object({
  id: z.string(),
  cron: z.string(),
  timeZone: z.string(),
  queue: z.string(),
  name: z.string(),
  data: z.unknown(),
  key: z.string().nullable(),
  missed: z.enum(["once", "skip"]),
  overlap: z.enum(["skip", "allow"]),
  nextRunAt: time.nullable(),
  origin: z.enum(["config", "api"]).describe("Whether it is in the config, or was set at run time."),
  error: z.string().nullable().describe("Why it adds no jobs for now, such as a queue or handler that has gone."),
});
export interface RecurringView extends z.output<typeof recurringView> {}

export const settingsView = z.object({
  text: z.string().describe("INI."),
  options: z.record(z.string(), z.string()).describe("Every key of [options]."),
  etag: z.string().describe("Give it back with an edit, which is then refused if someone else's came between."),
  warnings: z.array(z.string()).describe("About keys that look like typos, and edits that had no effect."),
});
export interface SettingsView extends z.output<typeof settingsView> {}

const event = z
  .object({
    id: z.string(),
    type: z.enum(EVENT_TYPES),
    at: time,
    queue: z.string().optional(),
    host: z.string().optional(),
  })
  .describe("Each type has further fields of its own.");
export const eventList = z.object({ events: z.array(event), nextCursor });

const restartState = { state: z.enum(["pending", "done", "failed"]), error: z.string().nullable() };
export const restartRequest = z.object({ id: z.string(), requestedAt: time });
export const restartProgress = restartRequest
  .extend({ ...restartState, hosts: z.array(z.object({ id: z.string(), ...restartState })) })
  .describe("It has failed as soon as one host has, and is done when all are.");
export type RestartProgress = z.output<typeof restartProgress>;
