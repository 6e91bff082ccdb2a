// The entry of every thread. Piscina calls one of these two exports, once.
import { toPlainError } from "../src/model/errors.ts";
import type { FromWorker, HandlerList, ServeTask, TaskResult } from "../src/model/thread.ts";
import { listHandlers, loadHandlers } from "./handlers.ts";
import { serveJobs } from "./serve.ts";

/** A worker's whole life. */
export function serve(task: ServeTask): Promise<TaskResult<void>> {
  return asResult(async () => {
    const handlers = await during("the handlers cannot load", () => loadHandlers(task.handlers));
    task.port.postMessage({ type: "loaded" } satisfies FromWorker);
    const context = await during("setup failed", () => handlers.setup?.({ queue: task.queue }));
    await serveJobs(task, handlers, context);
    await during("teardown failed", () => handlers.teardown?.(context));
  });
}

/** Reports the handlers' names and schemas, so that the main thread need never import them. */
export function describe(task: { handlers: string }): Promise<TaskResult<HandlerList>> {
  return asResult(async () =>
    listHandlers(await during("the handlers cannot load", () => loadHandlers(task.handlers))),
  );
}

async function during<T>(trouble: string, work: () => T): Promise<Awaited<T>> {
  try {
    return await work();
  } catch (error) {
    const { message, stack } = toPlainError(error);
    throw Object.assign(new Error(`${trouble}: ${message}`), { stack });
  }
}

async function asResult<T>(work: () => Promise<T>): Promise<TaskResult<T>> {
  try {
    return { value: await work() };
  } catch (error) {
    return { error: toPlainError(error) };
  }
}
