import { z } from "zod";
import type { Origin } from "../../model/queue.ts";
import { LOG_LEVELS } from "../../util/log.ts";
import { QUEUE_DEFAULTS } from "../profiles.ts";
import type { DeclaredQueue } from "../queues.ts";
import { alertsSchema } from "./alerts.ts";
import { clusterSchema } from "./cluster.ts";
import { historySchema, listenersSchema } from "./events.ts";
import { percent, positiveSeconds, queueName, workerCount } from "./fields.ts";
import { policiesSchema } from "./policies.ts";
import { jobsSchema, queueSchema, scalingSchema, slaSchema, workersSchema } from "./queue.ts";
import { recurringSchema } from "./recurring.ts";
import { serverSchema } from "./server.ts";
import { type StoreConfig, storeSchema } from "./store.ts";

const limitsSchema = z.strictObject({
  /** Turns the CPU and memory limits on. `maxWorkers` holds either way. */
  enabled: z.boolean().default(true),
  /** Over all queues and hosts. */
  maxWorkers: workerCount.min(1).optional(),
  maxCpuPercent: percent.default(85),
  maxMemoryPercent: percent.default(85),
  workerMemoryMb: z.number().positive().default(128),
  reserveCpuCores: z.number().min(0).default(1),
});

const discoverSchema = z.strictObject({
  /** `*` stands for any text. */
  include: z.array(z.string().min(1)).min(1).default(["*"]),
  exclude: z.array(z.string().min(1)).default([]),
  /** What each queue that is found is like. */
  queue: queueSchema.default({}),
  intervalSeconds: positiveSeconds.default(15),
});

export const configSchema = z.strictObject({
  store: storeSchema,
  handlers: z.string().min(1).optional(),
  middleware: z.string().min(1).optional(),
  server: serverSchema,
  log: z
    .strictObject({
      level: z.enum([...LOG_LEVELS, "silent"]).default("info"),
      format: z.enum(["auto", "text", "json"]).default("auto"),
    })
    .prefault({}),
  scaling: scalingSchema
    .extend({
      intervalSeconds: z.number().min(0.01).max(3600).default(QUEUE_DEFAULTS.scaling.intervalSeconds),
      policyTimeoutSeconds: positiveSeconds.default(1),
      /** Only for the cost figures. At 0 there is no price, and no money is shown. */
      costPerWorkerHour: z.number().min(0).default(0),
    })
    .prefault({}),
  limits: limitsSchema.prefault({}),
  cluster: clusterSchema.prefault({}),
  sla: slaSchema.optional(),
  workers: workersSchema.optional(),
  jobs: jobsSchema.optional(),
  queues: z.record(queueName, queueSchema).optional(),
  discover: discoverSchema.optional(),
  recurring: recurringSchema,
  policies: policiesSchema.default([]),
  listeners: listenersSchema,
  history: historySchema,
  alerts: alertsSchema,
});

/** What a user writes. */
export type ConfigInput = z.input<typeof configSchema>;
export type Limits = z.output<typeof limitsSchema>;

/** A checked config, with defaults filled in and paths made absolute. It holds secrets: never log it. */
export interface Config extends Omit<z.output<typeof configSchema>, "store" | "queues"> {
  /** Where it was read from, for errors. */
  file: string | undefined;
  store: StoreConfig;
  queues: DeclaredQueue[];
  /** Which layer set `scaling.intervalSeconds`. */
  intervalOrigin: Origin;
  /** What is allowed but unwise, for the log. */
  warnings: string[];
}

/**
 * Adds types to a config, and nothing else.
 * @example export default defineConfig({ handlers: "./jobs.ts", queues: { emails: "critical" } });
 */
export function defineConfig(config: ConfigInput): ConfigInput {
  return config;
}
