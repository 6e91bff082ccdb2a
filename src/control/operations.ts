import { randomUUID } from "node:crypto";
import type { QueueChange, QueueView } from "../model/api/views.ts";
import { MillraceError } from "../model/errors.ts";
import type { Actor } from "../model/events.ts";
import { systemOf } from "../model/observed.ts";
import { CURRENT, sharedState } from "../store/state.ts";
import { isoTime } from "../util/clock.ts";
import { CatalogReader, type CatalogReaderOptions } from "./catalog.ts";
import { audit, type Context } from "./context.ts";
import { addJobs } from "./jobs/enqueue.ts";
import { viewQueue } from "./views.ts";

type Options = CatalogReaderOptions & Pick<Context, "store" | "clock" | "log" | "live" | "onChange">;

/** Makes the context in which the endpoints of api.ts run on one store. */
export function createOperations(options: Options) {
  const { store, clock } = options;
  const catalog = new CatalogReader(store.control, clock, options);
  const closing = new AbortController();
  return {
    ...options,
    catalog,
    state: sharedState(store.control),
    closed: closing.signal,
    /** Ends event streams and waits for results. The store is its opener's to close. */
    close: () => closing.abort(),
    enqueue: addJobs.bind(null, { add: (jobs) => store.jobs.add(jobs), catalog }),
  };
}

export async function setPaused(context: Context, queue: string, paused: boolean, actor: Actor): Promise<QueueChange> {
  const view = await viewQueue(context, queue);
  const { sources } = view;
  const pausedSources = view.config.reader ? await pausedByOperator(context, view, paused) : view.pausedSources;
  await context.store.jobs.setPaused(sources, paused);
  const changed = pausedSources.length !== (paused ? sources.length : 0);
  if (changed) await audit(context, { type: "OperatorActed", action: paused ? "pause" : "resume", queue, ...actor });
  return { ...(await viewQueue(context, queue)), changed };
}

/** Pausing another system's queue only stops its fleet, and that system's own pause is not ours to lift. */
async function pausedByOperator({ store }: Context, { config, paused }: QueueView, isPausing: boolean) {
  const { name, reader = "custom", fleet, sources } = config;
  const [stored] = await store.jobs.observe([config]);
  if (stored?.paused) return sources;
  if (isPausing && !fleet) {
    const message = `millrace only watches "${name}", and has no fleet to stop: pause it in ${systemOf(reader)}`;
    throw new MillraceError("invalid", message, { field: "queue" });
  }
  if (isPausing || !paused) return [];
  throw new MillraceError("conflict", `"${name}" was paused in ${systemOf(reader)}: resume it there`);
}

export async function requestRestart(context: Context, actor: Actor) {
  const { state, store } = context;
  const request = { id: randomUUID(), requestedAt: isoTime(store.nowMs()) };
  await state.restart.put(CURRENT, request, { durable: true });
  await audit(context, { type: "OperatorActed", action: "restart", ...actor });
  return request;
}
