import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { resolveConfig } from "../../src/config/resolve.ts";
import type { ConfigInput } from "../../src/config/schema/config.ts";
import { assemble } from "../../src/manager/manager.ts";
import type { Manager } from "../../src/manager/types.ts";
import type { Isolation, QueueConfig } from "../../src/model/queue.ts";
import { startPostgres } from "../postgres.ts";
import { scratchFolder, startRedis } from "../support.ts";

export const HANDLERS = fileURLToPath(new URL("../handlers.ts", import.meta.url));
/** Completed jobs that each side keeps. */
export const KEEP = 1000;
export const JOBS_PER_ADD = 5000;

export function sqliteFile(durability: "full" | "normal" = "full") {
  return { path: join(scratchFolder(), "bench.db"), durability };
}

export type Side = "sqlite" | "redis" | "postgres";

/** An empty store, with its default durability. */
export async function storeOf(side: Side) {
  if (side === "postgres") return startPostgres();
  return side === "redis" ? (await startRedis()).url : sqliteFile();
}

/** A manager with one queue, `q`, at a fixed number of workers. All else is as it ships, but for the host limits. */
export function managerOn(
  store: ConfigInput["store"],
  workers: { count: number; concurrency?: number; maxJobs?: number; isolation?: Isolation },
  jobs: Pick<QueueConfig["jobs"], "perKey"> & { keepCompleted?: { count: number } } = {},
) {
  const { count, ...rest } = workers;
  const q = { workers: { min: count, max: count, ...rest }, jobs: { keepCompleted: { count: KEEP }, ...jobs } };
  const input = {
    store,
    handlers: HANDLERS,
    server: { port: 0 },
    log: { level: "silent" },
    limits: { enabled: false },
    queues: { q },
  };
  return assemble(resolveConfig(input, { environment: {} }), {});
}

export async function fill(
  manager: Manager,
  count: number,
  name = "empty",
  data: unknown = {},
  keyOf?: (index: number) => string,
): Promise<void> {
  for (let added = 0; added < count; added += JOBS_PER_ADD) {
    const jobs = Array.from({ length: Math.min(JOBS_PER_ADD, count - added) }, (_, at) => ({
      name,
      data,
      key: keyOf?.(added + at),
    }));
    await manager.enqueueMany("q", jobs);
  }
}

const LOOK_GAP_MS = { least: 5, most: 250 };

/**
 * Resolves when the store holds no more than `left` unfinished jobs, to how many it holds. A look takes the manager's time,
 * so it looks seldom while the end is far off.
 */
export async function drainedTo(manager: Manager, left = 0): Promise<number> {
  let first: { unfinished: number; atMs: number } | undefined;
  for (;;) {
    const { waiting, active, failed } = (await manager.queue("q")).jobs;
    if (failed > 0) throw new Error("a job failed");
    const unfinished = waiting + active;
    if (unfinished <= left) return unfinished;
    first ??= { unfinished, atMs: performance.now() };
    const [done, tookMs] = [first.unfinished - unfinished, performance.now() - first.atMs];
    const toGoMs = done > 0 ? (tookMs * (unfinished - left)) / done : 0;
    await setTimeout(Math.max(LOOK_GAP_MS.least, Math.min(toGoMs / 4, tookMs, LOOK_GAP_MS.most)));
  }
}
