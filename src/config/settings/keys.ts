// The keys of a queue's INI settings that millrace knows, and how they change the queue.
import type { z } from "zod";
import { settingApplies } from "../../model/observed.ts";
import {
  FORECASTS,
  PROFILE_NAMES,
  type ProfileName,
  type QueueConfig,
  type RateLimit,
  STRATEGY_NAMES,
} from "../../model/queue.ts";
import { parseNumber } from "../../model/settings.ts";
import { suggestion } from "../../util/text.ts";
import { PROFILES, QUEUE_DEFAULTS, type QueuePatch } from "../profiles.ts";
import { applyPatch, type Shaped } from "../queues.ts";
import { jobsSchema, scalingSchema, slaSchema, workersSchema } from "../schema/queue.ts";

/** Where the values lie that are nested below a section. */
const NESTED_PATHS = { rateLimit: "jobs.rateLimit", perKey: "jobs.perKey", perKeyRateLimit: "jobs.perKey.rateLimit" };

/** What the known keys of one text ask for. */
interface Requested extends Required<QueuePatch> {
  profile?: ProfileName;
  rateLimit: Partial<RateLimit>;
  perKey: { maxActive?: number };
  perKeyRateLimit: Partial<RateLimit>;
}

interface KnownSetting {
  /** The config key that it stands for, within a queue. */
  path: string;
  /** Puts the value in `requested`, or returns what is wrong with it. */
  read(text: string, requested: Requested): string | undefined;
}

/** What is wrong, by key. */
type Problems = Map<string, string>;

/** A number is checked by the config's own schema, so that the two cannot drift apart. */
function numeric<Field extends string>(
  section: keyof QueuePatch | keyof typeof NESTED_PATHS,
  schema: { shape: Record<NoInfer<Field>, z.ZodType<number | undefined>> },
  field: Field,
): KnownSetting {
  const paths: Partial<Record<typeof section, string>> = NESTED_PATHS;
  return {
    path: `${paths[section] ?? section}.${field}`,
    read(text, requested) {
      const value = parseNumber(text);
      if (value === undefined) return "must be a number, such as 10 or 2.5, with no unit or separator";
      const issue = schema.shape[field].safeParse(value).error?.issues[0];
      if (issue?.code === "too_small") return `must be ${issue.inclusive ? "at least" : "above"} ${issue.minimum}`;
      if (issue) return issue.code === "too_big" ? `must be at most ${issue.maximum}` : "must be a whole number";
      Object.assign(requested[section], { [field]: value });
      return undefined;
    },
  };
}

function oneOf(names: readonly string[], field: "profile" | "strategy" | "forecast"): KnownSetting {
  return {
    path: field === "profile" ? field : `scaling.${field}`,
    read(text, requested) {
      const value = text.toLowerCase().replaceAll("_", "-");
      if (!names.includes(value)) return `must be one of ${names.join(", ")}${suggestion(text, names)}`;
      Object.assign(field === "profile" ? requested : requested.scaling, { [field]: value });
      return undefined;
    },
  };
}

const rateLimitSchema = jobsSchema.shape.rateLimit.unwrap();

export const KNOWN_SETTINGS: Readonly<Record<string, KnownSetting>> = {
  profile: oneOf(PROFILE_NAMES, "profile"),
  min_workers: numeric("workers", workersSchema, "min"),
  max_workers: numeric("workers", workersSchema, "max"),
  concurrency: numeric("workers", workersSchema, "concurrency"),
  max_age_seconds: numeric("workers", workersSchema, "maxAgeSeconds"),
  max_jobs: numeric("workers", workersSchema, "maxJobs"),
  max_memory_mb: numeric("workers", workersSchema, "maxMemoryMb"),
  sla_seconds: numeric("sla", slaSchema, "targetSeconds"),
  sla_percentile: numeric("sla", slaSchema, "percentile"),
  sla_window_seconds: numeric("sla", slaSchema, "windowSeconds"),
  tries: numeric("jobs", jobsSchema, "tries"),
  timeout_seconds: numeric("jobs", jobsSchema, "timeoutSeconds"),
  backoff_seconds: numeric("jobs", jobsSchema, "backoffSeconds"),
  max_backoff_seconds: numeric("jobs", jobsSchema, "maxBackoffSeconds"),
  max_active: numeric("jobs", jobsSchema, "maxActive"),
  rate_limit_max: numeric("rateLimit", rateLimitSchema, "max"),
  rate_limit_per_seconds: numeric("rateLimit", rateLimitSchema, "perSeconds"),
  per_key_max_active: numeric("perKey", jobsSchema.shape.perKey.unwrap(), "maxActive"),
  per_key_rate_limit_max: numeric("perKeyRateLimit", rateLimitSchema, "max"),
  per_key_rate_limit_per_seconds: numeric("perKeyRateLimit", rateLimitSchema, "perSeconds"),
  cooldown_seconds: numeric("scaling", scalingSchema, "cooldownSeconds"),
  max_scale_up_percent: numeric("scaling", scalingSchema, "maxScaleUpPercent"),
  max_scale_down_percent: numeric("scaling", scalingSchema, "maxScaleDownPercent"),
  strategy: oneOf(STRATEGY_NAMES, "strategy"),
  forecast: oneOf(FORECASTS, "forecast"),
};

/** Lays the known keys over a queue. A key with a problem is reported and left out; the others still hold. */
export function applySettings(definition: Shaped, options: Readonly<Record<string, string>>) {
  const requested: Requested = {
    sla: {},
    workers: {},
    jobs: {},
    scaling: {},
    rateLimit: {},
    perKey: {},
    perKeyRateLimit: {},
  };
  const problems: Problems = new Map();
  for (const [key, known] of Object.entries(KNOWN_SETTINGS)) {
    if (options[key] === undefined) continue;
    const problem = settingApplies(definition.config, known.path)
      ? known.read(options[key], requested)
      : "does nothing here, since this queue's workers are not millrace's own";
    if (problem) problems.set(key, problem);
  }
  const queue = requested.profile ? withProfile(definition, requested.profile) : definition;
  checkBounds(requested, queue.config, problems);
  completeLimits(requested, queue.config, problems);
  return { queue: applyPatch(queue, requested, "settings"), problems };
}

function checkBounds({ workers, jobs }: Requested, { profile }: QueueConfig, problems: Problems): void {
  const { min, max, concurrency } = workers;
  if (min !== undefined && max !== undefined && min > max) {
    workers.min = undefined;
    problems.set("min_workers", `(${min}) is above max_workers (${max})`);
  }
  if (profile !== "exclusive") return;
  const counts = { min_workers: min, max_workers: max, concurrency, max_active: jobs.maxActive };
  for (const [key, count = 0] of Object.entries(counts)) {
    if (count > 1) problems.set(key, "cannot go above 1: the exclusive profile runs one job at a time");
  }
}

/** Moves the nested values into `requested.jobs`. */
function completeLimits(requested: Requested, { jobs: beneath }: QueueConfig, problems: Problems): void {
  const { jobs, perKey } = requested;
  jobs.rateLimit = wholeRateLimit("rate_limit", requested.rateLimit, beneath.rateLimit, problems);
  const rateLimit = wholeRateLimit(
    "per_key_rate_limit",
    requested.perKeyRateLimit,
    beneath.perKey?.rateLimit,
    problems,
  );
  if (rateLimit || perKey.maxActive !== undefined) jobs.perKey = { ...perKey, rateLimit };
}

/** A limit has two halves, and the config may supply either. A half that is given but wrong is not also called missing. */
function wholeRateLimit(
  keyPrefix: string,
  given: Partial<RateLimit>,
  beneath: RateLimit | undefined,
  problems: Problems,
): RateLimit | undefined {
  if (given.max === undefined && given.perSeconds === undefined) return undefined;
  const { max, perSeconds } = { ...beneath, ...given };
  if (max !== undefined && perSeconds !== undefined) return { max, perSeconds };
  const [maxKey, secondsKey] = [`${keyPrefix}_max`, `${keyPrefix}_per_seconds`];
  const [present, missing] = max === undefined ? [secondsKey, maxKey] : [maxKey, secondsKey];
  if (!problems.has(missing)) problems.set(present, `needs ${missing} as well`);
  return undefined;
}

/** Changes the queue's profile. A value that the config sets still beats the new profile's. */
function withProfile({ config, origins }: Shaped, profile: ProfileName): Shaped {
  const fromConfig = <Name extends keyof QueuePatch>(name: Name) => {
    const kept: Partial<QueueConfig[Name]> = { ...config[name] };
    for (const key in kept) if ((origins[`${name}.${key}`] ?? "profile") === "profile") delete kept[key];
    return kept;
  };
  const bare: Shaped = { config: { ...config, ...QUEUE_DEFAULTS, profile }, origins: { profile: "settings" } };
  const own = {
    sla: fromConfig("sla"),
    workers: fromConfig("workers"),
    jobs: fromConfig("jobs"),
    scaling: fromConfig("scaling"),
  };
  const changed = applyPatch(applyPatch(bare, PROFILES[profile], "profile"), own, "config");
  // Not all that is kept came from the file, so each value keeps its own origin.
  const kept = Object.entries(origins).filter(([path, origin]) => path !== "profile" && origin !== "profile");
  return { config: changed.config, origins: { ...changed.origins, ...Object.fromEntries(kept) } };
}
