// A config is read from its file (load.ts), overlaid by the environment and the flags (environment.ts), and checked by the
// schemas in schema/. Each queue is then built in layers: defaults, its profile, and the config's values (queues.ts). While
// it runs, settings/ lays an operator's INI settings, the open schedule windows and any override over that.
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { MillraceError } from "../model/errors.ts";
import type { Origin } from "../model/queue.ts";
import { findContradictions } from "./contradictions.ts";
import { type Assignment, type Environment, environmentAssignments } from "./environment.ts";
import { describeIssues, type Problem } from "./issues.ts";
import { withKnownSpellings } from "./letter-case.ts";
import { resolveFleet, resolveQueuePaths } from "./paths.ts";
import { declareQueue } from "./queues.ts";
import { type Config, configSchema } from "./schema/config.ts";
import { secretWarnings } from "./schema/fields.ts";
import { resolveStore } from "./schema/store.ts";

const MAX_PROBLEMS_SHOWN = 10;

export type { Config };

export interface ResolveOptions {
  /** Named in errors. */
  file?: string;
  /** What the config's own relative paths start from. Those of the environment and flags start from the working folder. */
  baseDir?: string;
  environment?: Environment;
  flags?: Assignment[];
}

/** Checks a config, after laying the environment and then the flags over it. */
export function resolveConfig(input: unknown, options: ResolveOptions = {}): Config {
  const assignments = [...environmentAssignments(options.environment), ...(options.flags ?? [])];
  const assignmentTo = (field: string) => assignments.findLast(({ path }) => path.join(".") === field);
  const refuse = (problems: Problem[]) => {
    const lines = problems
      .slice(0, MAX_PROBLEMS_SHOWN)
      .map(({ field, message }) => `${assignmentTo(field)?.source ?? options.file ?? "config"}: ${message}`);
    return new MillraceError("config", lines.join("\n"), { field: problems[0]?.field });
  };

  const assigned = assignments.reduce((config, each) => assign(config, each.path, each.value), input);
  const parsed = configSchema.safeParse(withKnownSpellings(configSchema, assigned));
  if (!parsed.success) throw refuse(describeIssues(configSchema, parsed.error.issues));

  const interval = ["scaling", "intervalSeconds"];
  const ofFile: Origin = valueAt(input, interval) === undefined ? "default" : "config";
  const data = { ...parsed.data, intervalOrigin: assignmentTo(interval.join(".")) ? "environment" : ofFile } as const;
  const baseOf = (field: string) => (assignmentTo(field) ? undefined : options.baseDir) ?? process.cwd();
  const queues = Object.entries(data.queues ?? (data.discover ? {} : { default: {} }));
  const config: Config = {
    ...data,
    file: options.file,
    store: resolveStore(data.store, baseOf("store")),
    handlers: data.handlers && resolvePath(data.handlers, baseOf("handlers")),
    middleware: data.middleware && resolvePath(data.middleware, baseOf("middleware")),
    queues: queues.map(([name, queue]) => resolveQueuePaths(declareQueue(name, queue, data), baseOf("queues"))),
    cluster: {
      ...data.cluster,
      ...(data.cluster.fleet && { fleet: resolveFleet(data.cluster.fleet, baseOf("cluster.fleet")) }),
    },
    warnings: [
      ...secretWarnings("server.webhookSecret", [data.server.webhookSecret]),
      ...data.alerts.channels.flatMap((channel, index) =>
        channel.type === "webhook" ? secretWarnings(`alerts.channels.${index}.secret`, channel.secret) : [],
      ),
    ],
  };
  const contradictions = findContradictions(config, data.queues ?? {});
  if (contradictions.length > 0) throw refuse(contradictions);
  return config;
}

/** Refuses a config that names a module which is not there. Only a manager and `compile` need those. */
export function checkModulesExist(config: Config): void {
  for (const field of ["handlers", "middleware"] as const) {
    const path = config[field];
    if (path === undefined || existsSync(path)) continue;
    throw new MillraceError("config", `${config.file ?? "config"}: ${field}: there is no file ${path}`, { field });
  }
}

function resolvePath(path: string, baseDir: string): string {
  return path.startsWith("file:") ? fileURLToPath(path) : resolve(baseDir, path);
}

function valueAt(holder: unknown, [key, ...rest]: string[]): unknown {
  if (key === undefined) return holder;
  return typeof holder === "object" && holder !== null ? valueAt(Reflect.get(holder, key), rest) : undefined;
}

/** Sets a value in a copy. What is not an object is left for the schema to refuse. */
function assign(target: unknown, [key, ...rest]: string[], value: unknown): unknown {
  if (key === undefined) return value;
  const holder = target ?? {};
  if (typeof holder !== "object" || Array.isArray(holder)) return target;
  return { ...holder, [key]: assign(Reflect.get(holder, key), rest, value) };
}
