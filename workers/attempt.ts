import { flushIfOpen, Scope } from "../src/airlock/scope.ts";
import { toPlainError } from "../src/model/errors.ts";
import { toJson } from "../src/model/json/json.ts";
import { type HandlerEnd, type ManagerLink, type ThreadJob, TRACE } from "../src/model/thread.ts";
import { isTracing, traceAttempt } from "../src/tracing/spans.ts";
import { parseData } from "./data-schema.ts";
import { finalityOf } from "./final-errors.ts";
import type { FollowUpRules } from "./follow-up-check.ts";
import { type FollowUp, FollowUps } from "./follow-ups.ts";
import type { Handler } from "./handlers.ts";
import { type AttemptState, controllerOf, createJob, type JobHost } from "./job.ts";
import { throughMiddleware } from "./middleware.ts";

export interface AttemptHost extends JobHost, FollowUpRules {
  trace: ManagerLink["trace"];
}

/** An attempt whose handler has returned, or has gone to sleep. */
interface Success {
  result: unknown;
  followUps: FollowUp[] | undefined;
  sleep?: { name: string; delayMs: number; checkpointJson: string };
}

/** Runs one attempt in a scope of its own, and never rejects. */
export function runAttempt(claimed: ThreadJob, host: AttemptHost, state: AttemptState): Promise<HandlerEnd> {
  if (!isTracing()) return runUntraced(claimed, host, state);
  return traceAttempt(claimed, controllerOf(state).signal, () => runUntraced(claimed, host, state));
}

async function runUntraced(claimed: ThreadJob, host: AttemptHost, state: AttemptState): Promise<HandlerEnd> {
  const { name } = claimed;
  const handler = host.handlers.named.get(name) ?? host.handlers.fallback;
  if (!handler) return { kind: "refused", what: "name", error: { message: `"${name}" is not an exported handler` } };

  // A job with no data gives its handler `undefined`, so that a parameter's default applies.
  let data: unknown;
  try {
    data = JSON.parse(claimed.dataJson) ?? undefined;
    if (handler.schema) data = await parseData(handler.schema, name, data);
  } catch (error) {
    return { kind: "refused", what: "data", error: toPlainError(error) };
  }

  let success: Success;
  try {
    success = await callInScope(handler, data, claimed, host, state);
  } catch (error) {
    return state.requestedEnd ?? { kind: "threw", error: toPlainError(error), ...finalityOf(error) };
  }
  const followUps = success.followUps?.map(({ job }) => job);
  if (success.sleep) {
    const { delayMs, checkpointJson } = success.sleep;
    return { kind: "deferred", delayMs, holdQueue: false, commit: { checkpointJson, followUps: followUps ?? [] } };
  }
  try {
    return state.requestedEnd ?? { kind: "returned", resultJson: toJson(success.result, "the result"), followUps };
  } catch (error) {
    // Doing the work again would only give the same result again.
    return { kind: "threw", error: toPlainError(error), final: true };
  }
}

/** Calls the handler, through the middleware, and flushes its scope. Rejects with what it throws, unless it sleeps. */
export async function callInScope(
  handler: Handler,
  data: unknown,
  claimed: ThreadJob,
  host: AttemptHost,
  state: AttemptState,
): Promise<Success> {
  const followUps = new FollowUps(host, claimed);
  const scope = new Scope({ root: true, policy: followUps, executor: (intent) => followUps.collect(intent) });
  const job = createJob(claimed, host, scope, followUps, state);
  const { middleware } = host.handlers;
  const callHandler = () => asCaller(claimed, host, () => handler(data, job));
  const callAll =
    middleware &&
    (() => {
      const callGuarded = () => dropIfThrown(scope, followUps, state, callHandler);
      return asCaller(claimed, host, () => throughMiddleware(middleware, job, callGuarded));
    });
  let result: unknown;
  try {
    result = await scope.enter(callAll ?? callHandler);
    if (state.steps) await state.steps.end();
  } catch (error) {
    if (state.steps) await state.steps.abandon();
    if (!state.steps?.asleep) {
      if (scope.state === "open") scope.discard();
      throw error;
    }
  }
  const flushing = flushIfOpen(scope);
  if (flushing) await flushing;
  const { steps } = state;
  if (!steps) return { result, followUps: followUps.collected };
  const sleep = steps.asleep && { ...steps.asleep, checkpointJson: steps.commit(steps.asleep, state.checkpointJson) };
  return { result, followUps: steps.withUnsent(followUps.collected), sleep };
}

/** Drops what `call` has enqueued if it throws. A middleware may catch that error, and complete the attempt all the same. */
async function dropIfThrown(scope: Scope, followUps: FollowUps, state: AttemptState, call: () => unknown) {
  const before = scope.intents.length;
  state.steps?.onHandlerCalled(before);
  try {
    return await call();
  } catch (error) {
    if (state.steps) await state.steps.abandon();
    followUps.drop(scope.intents.slice(before));
    state.steps?.reopen();
    throw error;
  }
}

/** Marks this attempt as the one to blame if the call blocks the worker. */
function asCaller({ key }: ThreadJob, host: AttemptHost, call: () => unknown): unknown {
  host.trace(TRACE.callingKey, key);
  try {
    return call();
  } finally {
    host.trace(TRACE.callingKey, 0);
  }
}
