import type { RetryOptions } from "./job.ts";

export const PROFILE_NAMES = ["critical", "high-volume", "balanced", "bursty", "background", "exclusive"] as const;
export type ProfileName = (typeof PROFILE_NAMES)[number];

export const STRATEGY_NAMES = ["deadline", "hybrid", "backlog", "rate", "conservative", "fixed"] as const;
export type StrategyName = (typeof STRATEGY_NAMES)[number];

export const FORECASTS = ["aggressive", "moderate", "hint", "none"] as const;
export type Forecast = (typeof FORECASTS)[number];

/** A queue with every default filled in. Plain data with no secret: it travels in events and the store. */
export interface QueueConfig {
  name: string;
  profile: ProfileName;
  /** Where its jobs come from, first source first. `[name]` unless it is a group. */
  sources: string[];
  /** Watch workers that run elsewhere, and run no job. */
  observe: boolean;
  sla: { targetSeconds: number; percentile: number; windowSeconds: number; minSamples: number };
  workers: {
    min: number;
    max: number;
    /** Jobs at once in one thread. */
    concurrency: number;
    maxAgeSeconds: number;
    maxJobs: number;
    maxMemoryMb: number;
    /** For loading the handlers and running `setup`. */
    startTimeoutSeconds: number;
    /** How long an idle worker may leave a health check unanswered. */
    healthTimeoutSeconds: number;
    shutdownSeconds: number;
  };
  jobs: Required<RetryOptions> & {
    maxBackoffSeconds: number;
    /** From aborting a job's signal to ending its thread. */
    abortGraceSeconds: number;
    leaseSeconds: number;
    maxStalls: number;
    dedupeSeconds: number;
    /** The most jobs that run at once, across the cluster. */
    maxActive?: number;
    rateLimit?: { max: number; perSeconds: number };
    keepCompleted: Retention;
    keepFailed: Retention;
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

/** A finished job goes when it is past either bound. Counted for each source. */
export interface Retention {
  count: number;
  seconds: number;
}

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

export type Origin = "default" | "profile" | "config" | "environment" | "settings" | "schedule" | "override";

/** Where each value came from, by its path, such as `workers.min`. A path that is absent has its default. */
export type Origins = Record<string, Origin>;

/** A queue after its stored settings, schedules and override. */
export interface QueueInForce {
  config: QueueConfig;
  origins: Origins;
  /** Every key of the settings' `[options]`, known or not. */
  options: Record<string, string>;
}
