import process from "node:process";
import { setImmediate } from "node:timers";
import { queueSettings } from "../src/model/settings.ts";
import type { AbortCause, ServeTask, ThreadJob, ToWorker, WorkerSurroundings } from "../src/model/thread.ts";
import { type AttemptHost, runAttempt } from "./attempt.ts";
import type { Handlers } from "./handlers.ts";
import { type AttemptState, controllerOf } from "./job.ts";
import { Link, tooLate } from "./link.ts";

/** Runs the jobs that the main thread sends, until it says stop. */
export function serveJobs(task: ServeTask, handlers: Handlers, context: unknown): Promise<void> {
  const link = new Link(task.port);
  const running = new Map<number, AttemptState>();
  const stopped = Promise.withResolvers<void>();
  let isFlushDue = false;
  const host: AttemptHost = {
    ...surround(task, handlers),
    handlers,
    context,
    log: (key, message, fields) => running.has(key) && link.log(key, message, fields),
    progress: (key, json) => running.has(key) && link.progress(key, json),
    checkpoint: (key, json) => (running.has(key) ? link.checkpoint(key, json) : tooLate()),
  };

  async function run(job: ThreadJob): Promise<void> {
    const state: AttemptState = {};
    running.set(job.key, state);
    const startedAtMs = Date.now();
    const began = performance.now();
    const end = await runAttempt(job, host, state);
    running.delete(job.key);
    link.ended({ ...end, key: job.key, startedAtMs, runMs: performance.now() - began });
    // Jobs that end in the same turn share one message.
    if (running.size === 0) link.flush();
    else if (!isFlushDue) {
      isFlushDue = true;
      setImmediate(() => {
        isFlushDue = false;
        link.flush();
      });
    }
  }

  task.port.on("message", (message: ToWorker) => {
    switch (message.type) {
      case "run":
        return message.jobs.forEach(run);
      case "abort":
        return abort(running.get(message.key), message.cause, message.message);
      case "saved":
        return link.saved(message.request, message.error);
      case "surroundings":
        return Object.assign(host, surround(message, handlers));
      case "ping":
        return link.send({ type: "pong", memoryMb: memoryMb() });
      case "stop":
        return stopped.resolve();
    }
  });
  link.send({ type: "ready" });
  return stopped.promise;
}

function surround({ options, queues, jobNames }: WorkerSurroundings, handlers: Handlers) {
  const known = jobNames && !handlers.fallback ? [...handlers.named.keys(), ...jobNames] : null;
  return { settings: queueSettings(options), destinations: { queues, jobNames: known } };
}

/** This thread's own. Bun counts buffers as part of the heap, and Deno beside it. */
function memoryMb(): number {
  const { heapUsed, external } = process.memoryUsage();
  return ("Deno" in globalThis ? heapUsed + external : heapUsed) / 2 ** 20;
}

function abort(state: AttemptState | undefined, cause: AbortCause, message: string): void {
  if (state) controllerOf(state).abort(new DOMException(message, cause === "timeout" ? "TimeoutError" : "AbortError"));
}
