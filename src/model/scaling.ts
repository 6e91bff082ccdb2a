import type { QueueSettings } from "./job.ts";
import type { QueueConfig } from "./queue.ts";

export type LimitingFactor = "strategy" | "config" | "cpu" | "memory" | "policy" | "override" | "paused" | "cluster";

/** Who set or changed the target, and why. */
export interface DecisionStep {
  readonly by: string;
  readonly targetWorkers: number;
  readonly reason: string;
}

export interface ScalingDecision {
  readonly targetWorkers: number;
  /** Only when the strategy asked for more workers than the wait target needs, as `eager` does: how many it needs. */
  readonly neededWorkers?: number;
  readonly reason: string;
  /** From 0 to 1. */
  readonly confidence: number;
  /** The longest wait expected with the target's workers. Always finite. */
  readonly predictedPickupSeconds: number;
  readonly limitingFactor: LimitingFactor;
  /** The strategy's step first. */
  readonly steps: readonly DecisionStep[];
}

export interface Percentiles {
  p50: number;
  p95: number;
  p99: number;
  mean: number;
  samples: number;
}

/** `count` jobs, of which the oldest has this age. */
export interface AgeBand {
  ageSeconds: number;
  count: number;
}

export interface QueueMetrics {
  /** Jobs a second. */
  arrivalRate: number;
  processingRate: number;
  /** The share of recent attempts that failed. */
  failureRate: number;
  /** How many recent attempts failed, or how many have failed in a row if that is more. An older leader leaves it out. */
  recentFailures?: number;
  /** Workers that are starting or ready, and not retiring. */
  activeWorkerCount: number;
  busyWorkerCount: number;
  startupSeconds: number;
  jobSeconds: Percentiles;
  waitSeconds: Percentiles;
  /** Oldest first, in a bounded number of bands. */
  waitingAges: AgeBand[];
  runningAges: AgeBand[];
  /** Jobs that wait for a worker or for room under `jobs.maxActive`; none that a pause, hold or rate limit keeps back. */
  depth: { waiting: number; oldestWaitSeconds: number };
  trend: { direction: "up" | "down" | "stable"; forecast: number };
  /** `otherCpuPercent` is the part of `cpuPercent` that other programs use. */
  resources: { cpuPercent: number; memoryPercent: number; otherCpuPercent?: number };
}

export interface ScalingContext {
  nowSeconds: number;
  queue: QueueConfig;
  metrics: QueueMetrics;
  currentWorkers: number;
  settings: QueueSettings;
  /** Outside data that a `beforeScaling` fetched for the strategy. */
  extras: Record<string, unknown>;
}

/** A strategy need only give a target and a reason; the rest is filled in. */
export type Proposal = Pick<ScalingDecision, "targetWorkers" | "reason"> & Partial<ScalingDecision>;

/** Called once for each queue, so its state is that queue's own. */
export type Strategy = (queue: QueueConfig) => { decide(context: ScalingContext): Proposal };

// biome-ignore lint/suspicious/noConfusingVoidType: a policy that only watches returns nothing
export type Amended = ScalingDecision | void;

export interface ScalingPolicy {
  name: string;
  beforeScaling?(context: ScalingContext): void | Promise<void>;
  afterScaling?(decision: ScalingDecision, context: ScalingContext): Amended | Promise<Amended>;
}

/** The workers that the strategy needs to keep the wait target, before any policy or bound. */
export function demandOf(decision: ScalingDecision): number {
  return decision.neededWorkers ?? (decision.steps[0] ?? decision).targetWorkers;
}

/** The part of the final count that is worth paying for. The rest is welcome only where there is room to spare. */
export function neededOf({ targetWorkers, neededWorkers = targetWorkers }: ScalingDecision): number {
  return Math.min(targetWorkers, neededWorkers);
}

/** The last step that lowered the target. */
export function lastCutOf({ steps }: ScalingDecision): DecisionStep | undefined {
  return steps.findLast((step, index) => step.targetWorkers < (steps[index - 1]?.targetWorkers ?? 0));
}
