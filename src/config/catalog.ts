import type { Catalog } from "../model/status.ts";
import type { HandlerList } from "../model/thread.ts";
import type { DeclaredQueue } from "./queues.ts";
import type { Config } from "./resolve.ts";

/** Leaves out the parts of a queue that are code, and so cannot be stored. */
export function catalogOf({ recurring, limits }: Config, queues: DeclaredQueue[], list?: HandlerList): Catalog {
  return {
    queues: queues.map(({ config, origins, schedules }) => ({ config, origins, schedules })),
    handlers: list?.handlers ?? null,
    acceptsAnyName: list?.acceptsAnyName ?? false,
    recurring,
    maxWorkers: limits.maxWorkers ?? null,
  };
}
