// W3C trace context, as a job carries it in its `meta`. It travels whether or not an OpenTelemetry SDK is set up.
import type { JobMeta } from "../job.ts";
import { metaProblem } from "./new-job.ts";

export type TraceContext = { traceparent: string; tracestate?: string };

export interface SpanIds {
  traceId: string;
  spanId: string;
  traceFlags: number;
}

/** A later version may add fields at the end. */
const TRACEPARENT = /^(?!ff)[\da-f]{2}-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-([\da-f]{2})(?:-|$)/;
/** What the standard asks every system to pass on. */
const MAX_TRACESTATE_CHARACTERS = 512;

export function parseTraceparent(text: string | undefined): SpanIds | undefined {
  const [, traceId, spanId, flags] = TRACEPARENT.exec(text ?? "") ?? [];
  return traceId && spanId && flags ? { traceId, spanId, traceFlags: Number.parseInt(flags, 16) } : undefined;
}

/** Undefined if the ids are not valid, as those of a tracer that records nothing may be. */
export function toTraceContext({ traceId, spanId, traceFlags }: SpanIds, tracestate = ""): TraceContext | undefined {
  const traceparent = `00-${traceId}-${spanId}-${traceFlags.toString(16).padStart(2, "0")}`;
  if (!parseTraceparent(traceparent)) return undefined;
  const isKept = tracestate.length <= MAX_TRACESTATE_CHARACTERS && /^[\x20-\x7e]+$/.test(tracestate);
  return isKept ? { traceparent, tracestate } : { traceparent };
}

/** A header that is not valid is ignored, as the standard asks. An instrumented `fetch` may add a second one after ours. */
export function traceContextOf(traceparent: string | undefined, tracestate: string | undefined) {
  const ids = parseTraceparent(traceparent?.split(",")[0]?.trim());
  return ids && toTraceContext(ids, tracestate);
}

/** The meta with this trace in place of any that it has. A trace is never a reason to refuse a job, so it is left out if it does not fit. */
export function withTrace(meta: JobMeta | undefined, trace: TraceContext): JobMeta | undefined {
  const { tracestate: _replaced, ...others } = meta ?? {};
  const traced = { ...others, ...trace };
  return meta && metaProblem(traced) ? meta : traced;
}
