import type { NewJob } from "../../model/job.ts";
import { type QueueConfig, rateWindowMs } from "../../model/queue.ts";
import { BATCH_KEPT_MS, keyLimitsOf, storedSequenceOf } from "../admission.ts";
import type { Lease, Settlement } from "../ports.ts";
import { effectOf } from "../rules.ts";
import { type ActionEntry, endingOf, STORY_BOUNDS } from "../story.ts";
import { encodeId, storedIdOf, uniqueId } from "./ids.ts";

/** Sources or queues in one call: few round trips, and none that keeps Redis from its other clients for long. */
export const ITEMS_A_CALL = 100;

/** Jobs that one call claims or settles, or adds for several callers. This keeps it to a few milliseconds of Redis's time. */
export const JOBS_A_CALL = 250;

export function toMs(seconds: number): number {
  return Math.ceil(seconds * 1000 - 1e-6);
}

export type LuaQueue = ReturnType<typeof toLuaQueue>;
export type LuaJob = ReturnType<typeof toLuaJob>;
export type LuaLease = ReturnType<typeof toLuaLease>;
export type LuaAction = ReturnType<typeof toLuaAction>;
export type LuaEffects = ReturnType<typeof toLuaEffects>;

/** `root` starts each of millrace's own keys. */
export function toLuaQueue(queue: QueueConfig, root: string) {
  const { name, sources, jobs } = queue;
  const { maxActive, maxStalls, rateLimit } = jobs;
  const rate = rateLimit && { key: `${root}starts/${name}`, max: rateLimit.max, windowMs: rateWindowMs(rateLimit) };
  return { sources, maxActive, maxStalls, rate, keyLimitsJson: toKeyLimitsJson(queue) };
}

/** A script tells whether the limits have changed by comparing this text. It is undefined when there are none. */
export function toKeyLimitsJson(queue: QueueConfig): string | undefined {
  const limits = keyLimitsOf(queue);
  return limits.maxActive === undefined && !limits.rate ? undefined : JSON.stringify(limits);
}

export function toLuaRetention({ jobs: { keepCompleted, keepFailed } }: QueueConfig) {
  return {
    completed: { count: keepCompleted.count, ms: toMs(keepCompleted.seconds) },
    failed: { count: keepFailed.count, ms: toMs(keepFailed.seconds) },
  };
}

export function toLuaLease(lease: Lease) {
  return { source: lease.source, id: storedIdOf(lease), token: lease.token };
}

/** Only Redis knows whether the job was cancelled meanwhile, so the script gets the effect for either case. */
export function toLuaEffects(settlement: Omit<Settlement, "lease">) {
  return {
    plain: effectOf(settlement, false),
    ifCancelled: effectOf(settlement, true),
    ending: toLuaEnding(settlement),
  };
}

/** What story.lua needs to add an attempt's entry. */
export function toLuaEnding(settlement: Omit<Settlement, "lease">) {
  const ending = endingOf(settlement);
  return ending && { json: JSON.stringify(ending), logsJson: settlement.logsJson, bounds: STORY_BOUNDS };
}

/** What story.lua needs to add an action's entry. */
export function toLuaAction(action: ActionEntry["action"], who: string | undefined) {
  return who === undefined ? undefined : { json: JSON.stringify({ action, who }), bounds: STORY_BOUNDS };
}

/** Adds the job's data to the call's `attachments`. */
export function toLuaJob(job: NewJob, nowMs: number, attachments: string[]) {
  const { source, name, dataJson, tries, priority, timeoutSeconds, backoffSeconds, meta, debounce } = job;
  const delay = toMs(debounce?.seconds ?? job.delaySeconds ?? 0) || undefined;
  return {
    source,
    id: job.id === undefined ? uniqueId(nowMs) : encodeId(job.id),
    name,
    dataAttachment: attachments.push(dataJson),
    optionsJson: JSON.stringify({
      attempts: tries,
      priority,
      delay,
      millrace: { timeoutSeconds, backoffSeconds, meta },
    }),
    dedupeMs: job.id ? toMs(job.dedupeSeconds) : undefined,
    runAt: job.runAtMs,
    replaces: job.ifExists === "replace" || undefined,
    tiesJson: toTiesJson(job),
    debounce: debounce && { ms: delay ?? 0, maxMs: debounce.maxSeconds && toMs(debounce.maxSeconds) },
    batchKeptMs: job.batch && BATCH_KEPT_MS,
  };
}

/** What lua/ties/ties.lua keeps of a job. `sequence` is in its stored form. */
export type Ties = Pick<NewJob, "key" | "sequence" | "batch">;

function toTiesJson(job: NewJob): string | undefined {
  const { key, batch } = job;
  const sequence = storedSequenceOf(job);
  return (key ?? sequence ?? batch) === undefined ? undefined : JSON.stringify({ key, sequence, batch } satisfies Ties);
}

export function inBatches<T>(items: readonly T[]): T[][] {
  const batches: T[][] = [];
  for (let at = 0; at < items.length; at += ITEMS_A_CALL) batches.push(items.slice(at, at + ITEMS_A_CALL));
  return batches;
}
