import { type AttemptHost, callInScope } from "../../workers/attempt.ts";
import { parseData } from "../../workers/data-schema.ts";
import type { FollowUpRules } from "../../workers/follow-up-check.ts";
import { exportedName, type Handler, type Handlers, sortExports } from "../../workers/handlers.ts";
import type { AttemptState } from "../../workers/job.ts";
import { Spawner } from "../../workers/spawn.ts";
import { emptyRecord, readCheckpoint, writeCheckpoint } from "../../workers/step-record.ts";
import type { Intent } from "../airlock/index.ts";
import type { AnyHandlers } from "../model/enqueue/handler-types.ts";
import type { BatchCounts, Job, JobMeta } from "../model/job.ts";
import { toExactJson, toJson } from "../model/json/json.ts";
import { queueSettings } from "../model/settings.ts";
import { Programs } from "../pool/programs.ts";

/** From TERM to KILL, as under the default `jobs.abortGraceSeconds`. */
const PROGRAM_GRACE_MS = 1000;

export interface RunOptions<Context> {
  id?: string;
  queue?: string;
  attempt?: number;
  meta?: JobMeta;
  /** In place of what `setup` would return. */
  context?: Context;
  lastCheckpoint?: unknown;
  /** The `[options]` of the queue's settings. */
  settings?: Record<string, string>;
  signal?: AbortSignal;
  /** For a batch's `onEnd` job. */
  batch?: BatchCounts;
  /** By name, the results of steps that count as finished, and so are not run. */
  steps?: Record<string, unknown>;
  /** The handlers module. With it, the names and data of follow-ups are checked too, and not only their options. */
  handlers?: object;
}

export interface HandlerRun<Result> {
  result: Result;
  /** What would have been sent. None of it is. */
  intents: readonly Intent[];
  logs: string[];
  progress: unknown[];
  checkpoints: unknown[];
  /** By name, the result of each finished step. */
  steps: Record<string, unknown>;
  /** Each time that the job slept, with the part of `intents` that left as it did. */
  sleeps: { name: string; seconds: number; intents: readonly Intent[] }[];
}

/**
 * Runs one attempt of a handler in this thread, with no manager. The data passes through JSON and the handler's schema, as
 * in production. It rejects with what the handler throws, which includes `job.fail` and `job.retryAfter`. `job.spawn` runs
 * real programs, and they are gone when this settles. After a `job.sleep` the handler runs again at once, from its first line.
 *
 * @example
 * const { result, intents } = await runHandler(resize, { url });
 */
export function runHandler<Data, Result, Context = unknown, Module = AnyHandlers>(
  handler: (data: Data, job: Job<Context, Module>) => Result,
  data?: NoInfer<Data>,
  options?: RunOptions<Context>,
): Promise<HandlerRun<Awaited<Result>>>;
export async function runHandler(
  handler: Handler,
  data?: unknown,
  options: RunOptions<unknown> = {},
): Promise<HandlerRun<unknown>> {
  const { id = "1", queue = "default", attempt = 1, context, settings = {}, signal } = options;
  const run: HandlerRun<unknown> = {
    result: undefined,
    intents: [],
    logs: [],
    progress: [],
    checkpoints: [],
    steps: {},
    sleeps: [],
  };
  const dataJson = toExactJson(data, "data");
  const controller = new AbortController();
  if (signal?.aborted) controller.abort(signal.reason);
  signal?.addEventListener("abort", () => controller.abort(signal.reason));

  // Each call of the handler has a key of its own, as each attempt has in a worker.
  let key = 1;
  const spawner = new Spawner((request) => programs.receive(request, (asker) => asker === key));
  const programs: Programs = new Programs(
    (message) => spawner.receive(message),
    () => PROGRAM_GRACE_MS,
  );
  controller.signal.addEventListener("abort", () => programs.end());
  const host: AttemptHost = {
    ...rulesFor(options.handlers),
    context,
    settings: queueSettings(settings),
    log: (_key, message) => run.logs.push(message),
    progress: (_key, json) => run.progress.push(JSON.parse(json)),
    checkpoint: async (_key, json) => void run.checkpoints.push(JSON.parse(readCheckpoint(json).ownJson ?? "null")),
    spawn: (asker, aborted, call) => spawner.spawn(asker, aborted, call),
    saveSteps: async () => {},
    note: () => {},
    trace: () => {},
  };

  const job = { id, source: queue, name: handler.name, dataJson, attempt };
  for (let checkpointJson = firstCheckpoint(options); ; ) {
    const claimed = {
      ...job,
      key,
      checkpointJson,
      meta: { ...options.meta },
      batch: options.batch && { ...options.batch },
    };
    const state: AttemptState = { controller };
    const sent = JSON.parse(dataJson) ?? undefined;
    const parsed = handler.schema ? await parseData(handler.schema, handler.name, sent) : sent;
    const {
      result,
      followUps = [],
      sleep,
    } = await callInScope(handler, parsed, claimed, host, state).finally(() => {
      key++;
      return programs.end();
    });
    const intents = followUps.flatMap(({ intent }) => intent ?? []);
    run.intents = [...run.intents, ...intents];
    if (!sleep) {
      // The handler caught what `retryAfter` or `fail` threw, which does not undo it.
      if (state.requestedEnd) throw state.requestedError;
      const steps = [...(state.steps?.record.steps ?? [])].map(([name, step]) => [name, JSON.parse(step.resultJson)]);
      return { ...run, result, steps: Object.fromEntries(steps) };
    }
    run.sleeps.push({ name: sleep.name, seconds: sleep.delayMs / 1000, intents });
    checkpointJson = sleep.checkpointJson;
  }
}

function firstCheckpoint({ lastCheckpoint, steps }: RunOptions<unknown>): string | undefined {
  const ownJson = lastCheckpoint === undefined ? undefined : toExactJson(lastCheckpoint, "lastCheckpoint");
  if (!steps) return ownJson && writeCheckpoint(undefined, ownJson);
  const record = emptyRecord();
  for (const [name, result] of Object.entries(steps)) {
    record.steps.set(name, { resultJson: toJson(result, `steps.${name}`), followUpsJson: "[]" });
  }
  return writeCheckpoint(record, ownJson);
}

/** Every queue exists. Without the module every name does too, and any function is taken for a handler. */
function rulesFor(module: object | undefined): FollowUpRules {
  const handlers: Handlers = module ? sortExports({ ...module }) : { named: new Map() };
  const jobNames = module && !handlers.fallback ? [...handlers.named.keys()] : null;
  return {
    handlers,
    catalogFor: (source) => ({ queues: [{ name: source, sources: [source], jobs: { dedupeSeconds: 0 } }], jobNames }),
    nameOf: (task) => (module ? exportedName(handlers, task) : task.name || "anonymous"),
  };
}
