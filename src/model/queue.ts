import type { RetryOptions } from "./job.ts";

export const PROFILE_NAMES = [
  "critical",
  "high-volume",
  "balanced",
  "bursty",
  "background",
  "exclusive",
  "interactive",
] as const;
export type ProfileName = (typeof PROFILE_NAMES)[number];

export const STRATEGY_NAMES = ["deadline", "eager", "hybrid", "backlog", "rate", "conservative", "fixed"] as const;
export type StrategyName = (typeof STRATEGY_NAMES)[number];

export const FORECASTS = ["aggressive", "moderate", "hint", "none"] as const;
export type Forecast = (typeof FORECASTS)[number];

export const ISOLATIONS = ["thread", "process"] as const;
export type Isolation = (typeof ISOLATIONS)[number];

export const SLA_DEFAULTS = { targetSeconds: 30, percentile: 95, windowSeconds: 300, minSamples: 20 };

export const WORKER_DEFAULTS = {
  min: 1,
  max: 10,
  /** Jobs at once in one worker. */
  concurrency: 1,
  maxAgeSeconds: 3600,
  maxJobs: 1_000_000,
  maxMemoryMb: 512,
  /** For loading the handlers and running `setup`. */
  startTimeoutSeconds: 60,
  /** How long an idle worker may leave a health check unanswered. */
  healthTimeoutSeconds: 10,
  shutdownSeconds: 30,
};

export const JOB_DEFAULTS = {
  tries: 3,
  timeoutSeconds: 300,
  /** The delay before the first retry. It doubles with each further one, with jitter. */
  backoffSeconds: 1,
  maxBackoffSeconds: 3600,
  /** From aborting a job's signal to giving the job up. */
  abortGraceSeconds: 2,
  leaseSeconds: 30,
  maxStalls: 3,
  dedupeSeconds: 3600,
  keepCompleted: { count: 50_000, seconds: 86_400 },
  keepFailed: { count: 100_000, seconds: 14 * 86_400 },
};

export interface RateLimit {
  max: number;
  perSeconds: number;
}

/** A queue with every default filled in. Plain data with no secret: it travels in events and the store. */
export interface QueueConfig {
  name: string;
  profile: ProfileName;
  /** Where its jobs come from, first source first. `[name]` unless it is a group. */
  sources: string[];
  /** Watch workers that run elsewhere, and run no job. */
  observe: boolean;
  /** The system that holds its jobs, when that is not our store. `custom` stands for a function in the config. */
  reader?: "laravel" | "sidekiq" | "celery" | "bullmq" | "custom";
  /** What runs the workers of an observed queue, if millrace resizes them. */
  fleet?: "command" | "kubernetes" | "custom";
  sla: typeof SLA_DEFAULTS;
  workers: typeof WORKER_DEFAULTS & {
    /** A thread when absent. */
    isolation?: Isolation;
  };
  jobs: typeof JOB_DEFAULTS & {
    /** The most jobs that run at once, across the cluster. */
    maxActive?: number;
    rateLimit?: RateLimit;
    /** Limits for each key, across the cluster. Each source of a group counts its own jobs. */
    perKey?: { maxActive?: number; rateLimit?: RateLimit };
    byName: Record<string, RetryOptions>;
  };
  scaling: {
    /** `custom` stands for a function in the config. */
    strategy: StrategyName | "custom";
    /** On reversing direction. When absent, the strategy's own default holds. */
    cooldownSeconds?: number;
    maxScaleUpPercent?: number;
    maxScaleDownPercent?: number;
    forecast: Forecast;
    trendWeight: number;
    safetyMargin: number;
    minTrendSamples: number;
    /** The loop's; the same for every queue. */
    intervalSeconds: number;
  };
}

const RATE_MARGIN_MS = 50;

/**
 * The length of a rate limit's sliding window. A handler starts a little after its claim, and not always equally late.
 * Without a margin, the end of one burst and the start of the next could reach a service within one window of its own.
 */
export function rateWindowMs({ perSeconds }: { perSeconds: number }): number {
  const askedMs = perSeconds * 1000;
  return Math.max(1, Math.round(askedMs + Math.min(RATE_MARGIN_MS, askedMs / 10)));
}

/** A finished job goes when it is past either bound. Counted for each source. */
export type Retention = QueueConfig["jobs"]["keepCompleted"];

export interface Override {
  minWorkers?: number;
  maxWorkers?: number;
  /** A floor, as a share of the queue's maximum. */
  capacityPercent?: number;
  reason?: string;
  setBy: string;
  setAt: string;
  expiresAt?: string;
}

/** `dev` is for the worker that `millrace dev` keeps in a queue that may otherwise have none. */
export type Origin = "default" | "profile" | "config" | "environment" | "dev" | "settings" | "schedule" | "override";

/** Where each value came from, by its path, such as `workers.min`. A path that is absent has its default. */
export type Origins = Record<string, Origin>;

/** A queue after its stored settings, schedules and override. */
export interface QueueInForce {
  config: QueueConfig;
  origins: Origins;
  /** Every key of the settings' `[options]`, known or not. */
  options: Record<string, string>;
}
