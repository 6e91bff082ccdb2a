import { z } from "zod";
import { ERROR_KINDS } from "../src/model/errors.ts";
import { JOB_STATES, type JobView } from "../src/model/job.ts";
import { EVENT_TYPES } from "../src/model/listeners.ts";
import type { SettingsView } from "../src/model/requests.ts";
import type { ClusterView, SeriesPoint } from "../src/model/status.ts";

// These describe replies for /openapi.json. They check nothing at run time; tests hold real replies against them.

const time = z.string().meta({ format: "date-time" });
const amount = z.int().min(0);
const nextCursor = z.string().optional().describe("Absent on the last page.");
const anyObject = z.record(z.string(), z.unknown());

export const problemReply = z.object({
  type: z.string(),
  title: z.string(),
  status: z.int(),
  detail: z.string(),
  kind: z.enum(Object.keys(ERROR_KINDS)),
  field: z.string().optional().describe("The input that is wrong, such as 0.data.url."),
});

export const jobReply = z.object({
  id: z.string(),
  queue: z.string(),
  name: z.string(),
  data: z.unknown(),
  state: z.enum(JOB_STATES),
  priority: z.int().nullable(),
  attempts: amount,
  stalls: amount,
  enqueuedAt: time,
  readyAt: time,
  startedAt: time.nullable(),
  finishedAt: time.nullable(),
  progress: z.unknown(),
  result: z.unknown(),
  error: z.string().nullable(),
  stack: z.string().nullable(),
}) satisfies z.ZodType<JobView>;

export const idsReply = z.object({ ids: z.array(z.string()) });
export const jobsReply = z.object({ jobs: z.array(jobReply), nextCursor });
export const countReply = z.object({ count: amount });

const decision = z.object({
  targetWorkers: amount,
  reason: z.string(),
  confidence: z.number(),
  predictedPickupSeconds: z.number(),
  limitingFactor: z.string(),
  steps: z.array(z.object({ by: z.string(), targetWorkers: z.number(), reason: z.string() })),
});

const override = z.object({
  minWorkers: amount.optional(),
  maxWorkers: amount.optional(),
  capacityPercent: z.number().optional(),
  reason: z.string().optional(),
  setBy: z.string(),
  setAt: time,
  expiresAt: time.optional(),
});

export const queueReply = z.object({
  name: z.string(),
  sources: z.array(z.string()),
  paused: z.boolean(),
  pausedSources: z.array(z.string()),
  heldBy: z.enum(["hold", "rate-limit", "max-active"]).nullable(),
  jobs: z.record(z.enum(JOB_STATES), amount),
  oldestWaitSeconds: z.number(),
  workers: z.object({ current: amount, busy: amount, target: amount, min: amount, max: amount }),
  sla: z.object({
    targetSeconds: z.number(),
    percentile: z.number(),
    breached: z.boolean(),
    severity: z.enum(["warning", "error"]).nullable(),
    since: time.nullable(),
  }),
  startFailure: z.string().nullable().describe("Why its workers cannot start, on some host."),
  decision: decision.nullable().describe("Null while no manager runs, as are metrics and figures."),
  metrics: anyObject.nullable(),
  figures: anyObject.nullable(),
  override: override.nullable(),
  recurring: z.array(
    z.object({ id: z.string(), name: z.string(), cron: z.string(), timeZone: z.string(), nextRunAt: time.nullable() }),
  ),
  config: anyObject.describe("The values in force."),
  origins: z.record(z.string(), z.string()).describe("Where each value that is not a default came from."),
});

export const queuesReply = z.object({ queues: z.array(queueReply) });

const point = z.object({
  atMs: z.number(),
  oldestWaitSeconds: z.number(),
  targetSeconds: z.number(),
  workers: z.number(),
  demandWorkers: z.number(),
  waiting: z.number(),
  arrivalRate: z.number(),
}) satisfies z.ZodType<SeriesPoint>;

export const seriesReply = z.object({ points: z.array(point) });

export const settingsReply = z.object({
  text: z.string(),
  options: z.record(z.string(), z.string()),
  etag: z.string(),
  warnings: z.array(z.string()),
}) satisfies z.ZodType<SettingsView>;

const event = z.looseObject({ id: z.string(), type: z.enum(EVENT_TYPES), at: time, queue: z.string().optional() });
export const eventsReply = z.object({ events: z.array(event), nextCursor });

export const clusterReply = z.object({
  leader: z.string().nullable(),
  hosts: z.array(
    z.object({
      id: z.string(),
      hostname: z.string(),
      pid: z.int(),
      kind: z.enum(["on-demand", "spot"]),
      startedAt: time,
      draining: z.boolean(),
      capacity: z.object({
        maxWorkers: amount.nullable(),
        limitedBy: z.enum(["cpu", "memory"]).nullable(),
        cpuPercent: z.number(),
        memoryPercent: z.number(),
        explanation: z.string(),
      }),
      workers: z.record(z.string(), amount),
    }),
  ),
  desiredHosts: amount,
  desiredWorkers: amount,
}) satisfies z.ZodType<ClusterView>;

export const restartReply = z.object({ id: z.string(), requestedAt: time });
export const deliveryReply = z.object({ applied: z.boolean().describe("False for a delivery that came before.") });
export const probeReply = z.object({ status: z.literal("ok") });
