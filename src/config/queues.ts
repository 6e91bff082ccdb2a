import type { Policy } from "../airlock/index.ts";
import type { Origin, Origins, QueueConfig } from "../model/queue.ts";
import type { Strategy } from "../model/scaling.ts";
import type { QueueDefinition } from "../model/status.ts";
import { PROFILES, QUEUE_DEFAULTS, type QueuePatch } from "./profiles.ts";
import type { FleetConfig } from "./schema/fleet.ts";
import type { ReaderConfig } from "./schema/observe.ts";
import type { PolicyEntry } from "./schema/policies.ts";
import type { QueueInput } from "./schema/queue.ts";

/** A queue's definition with the parts that are code, and so stay in the manager's process. */
export interface DeclaredQueue extends QueueDefinition {
  /** The user's own, when `config.scaling.strategy` is `custom`. */
  strategy?: Strategy;
  /** This queue's own policies. They run after those for all queues. */
  policies: PolicyEntry[];
  airlock?: Policy;
  reader?: ReaderConfig;
  fleet?: FleetConfig;
}

/** A queue's values, and which layer set each. */
export type Shaped = Pick<QueueDefinition, "config" | "origins">;
type Sections = Pick<Exclude<QueueInput, string>, keyof QueuePatch>;
/** What the top of the config sets for all queues. Its `scaling` also has keys that no queue can set. */
type Shared = Sections & {
  scaling?: { intervalSeconds?: number; policyTimeoutSeconds?: number; costPerWorkerHour?: number };
  /** Which layer set `scaling.intervalSeconds`, which a checked config has even if none did. */
  intervalOrigin?: Origin;
};

/** Lays values over a queue. A new maximum lowers the minimum beneath it, and a new minimum raises the maximum. */
export function applyPatch(queue: Shaped, patch: QueuePatch, origin: Origin): Shaped {
  const origins: Origins = { ...queue.origins };
  const merge = <Section extends object>(name: string, base: Section, values: Partial<Section> = {}): Section => {
    const given = Object.entries(values).filter(([, value]) => value !== undefined);
    for (const [key] of given) origins[`${name}.${key}`] = origin;
    return { ...base, ...Object.fromEntries(given) };
  };
  const { config } = queue;
  const workers = merge("workers", config.workers, patch.workers);
  if (workers.min > workers.max && patch.workers?.max === undefined) {
    workers.max = workers.min;
    origins["workers.max"] = origin;
  } else if (workers.min > workers.max && patch.workers?.min === undefined) {
    workers.min = workers.max;
    origins["workers.min"] = origin;
  }
  const sla = merge("sla", config.sla, patch.sla);
  // Each of the two limits for keys has a layer of its own, so that setting one leaves the other in force.
  const perKey = patch.jobs?.perKey && merge("jobs.perKey", config.jobs.perKey ?? {}, patch.jobs.perKey);
  const jobs = merge("jobs", config.jobs, { ...patch.jobs, perKey });
  const scaling = merge("scaling", config.scaling, patch.scaling);
  return { config: { ...config, sla, workers, jobs, scaling }, origins };
}

/** Defaults, then the profile, then what the config sets for all queues, then what it sets for this one. */
export function declareQueue(name: string, input: QueueInput, shared: Shared = {}): DeclaredQueue {
  const own = typeof input === "string" ? { profile: input } : input;
  const { profile = "balanced", sources = [name], observe = false, fleet } = own;
  const reader = typeof observe === "object" ? observe : undefined;
  const {
    intervalSeconds,
    policyTimeoutSeconds: _timeout,
    costPerWorkerHour: _cost,
    ...scaling
  } = { ...shared.scaling };
  const { intervalOrigin = "config" } = shared;
  const base: QueueConfig = { name, profile, sources, observe: observe !== false, ...QUEUE_DEFAULTS };
  if (reader) base.reader = "read" in reader ? "custom" : reader.type;
  if (fleet) base.fleet = "resize" in fleet ? "custom" : fleet.type;
  let queue: Shaped = { config: base, origins: own.profile ? { profile: "config" } : {} };
  queue = applyPatch(queue, PROFILES[profile], "profile");
  // Limits that are set for all queues' jobs cannot hold back those of another system, nor `perKey` other workers.
  const jobs = observe === false ? shared.jobs : { ...shared.jobs, perKey: undefined };
  queue = applySections(queue, { ...shared, scaling, jobs: reader ? undefined : jobs });
  if (intervalOrigin !== "default") queue = applyPatch(queue, { scaling: { intervalSeconds } }, intervalOrigin);
  if (profile === "exclusive") {
    // An exclusive queue runs one job at a time, whatever bounds are set for all queues.
    queue = applyPatch(queue, { workers: PROFILES.exclusive.workers, jobs: PROFILES.exclusive.jobs }, "profile");
  }
  queue = applySections(queue, own);
  const strategy = own.scaling?.strategy ?? shared.scaling?.strategy;
  return {
    ...queue,
    schedules: own.schedules ?? [],
    policies: own.policies ?? [],
    strategy: typeof strategy === "function" ? strategy : undefined,
    airlock: own.airlock,
    reader,
    fleet,
  };
}

/** Lays a part of the config over a queue. Retention and `byName` are merged with what lies beneath, key by key. */
function applySections(queue: Shaped, { sla, workers, jobs: given = {}, scaling = {} }: Sections): Shaped {
  const beneath = queue.config.jobs;
  const jobs = {
    ...given,
    keepCompleted: given.keepCompleted && { ...beneath.keepCompleted, ...given.keepCompleted },
    keepFailed: given.keepFailed && { ...beneath.keepFailed, ...given.keepFailed },
    byName: given.byName && { ...beneath.byName, ...given.byName },
  };
  const strategy = typeof scaling.strategy === "function" ? "custom" : scaling.strategy;
  return applyPatch(queue, { sla, workers, jobs, scaling: { ...scaling, strategy } }, "config");
}
