// Spans for enqueues and attempts, by OpenTelemetry's conventions for messaging. Nothing of OpenTelemetry is imported: an SDK
// registers itself on a global that every copy of its API shares, and that is read here. So without an SDK nothing is loaded,
// and with one the application's own version is used. Each thread has its own global.

import { parseTraceparent, type SpanIds, type TraceContext, toTraceContext } from "../model/enqueue/trace-context.ts";
import { type PlainError, toPlainError } from "../model/errors.ts";
import type { JobMeta } from "../model/job.ts";
import type { HandlerEnd, ThreadJob } from "../model/thread.ts";

type Attributes = Record<string, string | number | undefined>;

interface Span {
  spanContext(): SpanIds & { traceState?: { serialize(): string } };
  setAttributes(attributes: Attributes): void;
  setStatus(status: { code: number; message: string }): void;
  recordException(error: PlainError & { name: string }): void;
  end(): void;
}

interface SpanOptions {
  kind: number;
  attributes: Attributes;
  root?: boolean;
  links?: { context: SpanIds & { isRemote: true } }[];
}

interface Tracer {
  startSpan(name: string, options: SpanOptions): Span;
  startActiveSpan<T>(name: string, options: SpanOptions, parent: unknown, work: (span: Span) => T): T;
}

interface Provider {
  getTracer(name: string): Tracer;
  getDelegate?(): Provider;
  forceFlush?(): Promise<unknown>;
}

/** The part of version 1 of the API's global that is used here. */
interface Registered {
  trace?: Provider;
  context?: { active(): unknown };
  propagation?: { extract(context: unknown, carrier: JobMeta, getter: typeof META_GETTER): unknown };
}

const API_GLOBAL = Symbol.for("opentelemetry.js.api.1");
const SPAN_KIND = { producer: 3, consumer: 4 };
const STATUS_ERROR = 2;
const META_GETTER = { keys: (meta: JobMeta) => Object.keys(meta), get: (meta: JobMeta, key: string) => meta[key] };

const registered = (): Registered | undefined => Reflect.get(globalThis, API_GLOBAL);
const tracer = () => registered()?.trace?.getTracer("millrace");

export function isTracing(): boolean {
  return registered()?.trace !== undefined;
}

/** Runs an enqueue in a `send` span. `send` gets the context for its jobs to carry. */
export function traceSend<Added extends { ids: string[] }>(
  queue: string,
  send: (trace?: TraceContext) => Promise<Added>,
): Promise<Added> {
  const options = { kind: SPAN_KIND.producer, attributes: attributesOf("send", queue) };
  const traced = tracer()?.startActiveSpan(`send ${queue}`, options, registered()?.context?.active(), async (span) => {
    try {
      const added = await send(contextOf(span));
      const { ids } = added;
      span.setAttributes(
        ids.length === 1 ? { "messaging.message.id": ids[0] } : { "messaging.batch.message_count": ids.length },
      );
      return added;
    } catch (error) {
      recordFailure(span, toPlainError(error));
      throw error;
    } finally {
      span.end();
    }
  });
  return traced ?? send();
}

/** A follow-up is sent later, and only if its attempt succeeds, so it gets a `create` span. Undefined without an SDK. */
export function traceFollowUp(queue: string, name: string): TraceContext | undefined {
  const span = tracer()?.startSpan(`create ${queue}`, {
    kind: SPAN_KIND.producer,
    attributes: { ...attributesOf("create", queue), "millrace.job.name": name },
  });
  span?.end();
  return span && contextOf(span);
}

/** Runs an attempt in a `process` span, which links to the span that enqueued the job and is its child. `run` never rejects. */
export function traceAttempt(job: ThreadJob, signal: AbortSignal, run: () => Promise<HandlerEnd>): Promise<HandlerEnd> {
  const { source, id, name, attempt, meta = {} } = job;
  const { context, propagation } = registered() ?? {};
  const active = context?.active();
  const parent = (active && propagation?.extract(active, meta, META_GETTER)) ?? active;
  const enqueuedBy = parseTraceparent(meta.traceparent);
  const options: SpanOptions = {
    kind: SPAN_KIND.consumer,
    attributes: {
      ...attributesOf("process", source),
      "messaging.message.id": id,
      "millrace.job.name": name,
      "millrace.job.attempt": attempt,
    },
    // Whatever span happens to be active in the worker has nothing to do with this job.
    root: parent === active,
    links: enqueuedBy && [{ context: { ...enqueuedBy, isRemote: true } }],
  };
  const traced = tracer()?.startActiveSpan(`process ${source}`, options, parent, async (span) => {
    // The attempt has failed once its signal aborts, and its handler may never return.
    const onAbort = () => {
      recordFailure(span, toPlainError(signal.reason), signal.reason.name);
      span.end();
      // If the handler ignores its signal, the worker will be ended by force.
      void flushSpans();
    };
    signal.addEventListener("abort", onAbort);
    const end = await run();
    signal.removeEventListener("abort", onAbort);
    if (signal.aborted) return end;
    if ("error" in end) recordFailure(span, end.error);
    span.end();
    return end;
  });
  return traced ?? run();
}

/** Exports the spans that the SDK still holds. A worker often lives for less time than a batch waits. Never rejects. */
export async function flushSpans(): Promise<void> {
  const provider = registered()?.trace;
  // The SDK reports its own failures to export.
  await (provider?.getDelegate?.() ?? provider)?.forceFlush?.().catch(() => {});
}

function attributesOf(operation: "send" | "create" | "process", queue: string): Attributes {
  return {
    "messaging.system": "millrace",
    "messaging.operation.name": operation,
    "messaging.operation.type": operation,
    "messaging.destination.name": queue,
  };
}

function contextOf(span: Span): TraceContext | undefined {
  const ids = span.spanContext();
  return toTraceContext(ids, ids.traceState?.serialize());
}

/** A plain error keeps its class only as the first word of its stack. */
function recordFailure(
  span: Span,
  error: PlainError,
  name = /^[\w$]+(?=:|$)/m.exec(error.stack ?? "")?.[0] ?? "_OTHER",
) {
  span.recordException({ ...error, name });
  span.setAttributes({ "error.type": name });
  span.setStatus({ code: STATUS_ERROR, message: error.message });
}
