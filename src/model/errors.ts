import { traceOf } from "../util/error-trace.ts";

/** Each kind of refusal, with the HTTP status and the exit code that stand for it. */
export const ERROR_KINDS = {
  usage: { status: 400, exitCode: 2 },
  config: { status: 400, exitCode: 2 },
  unauthorized: { status: 401, exitCode: 1 },
  forbidden: { status: 403, exitCode: 1 },
  "not-found": { status: 404, exitCode: 2 },
  conflict: { status: 409, exitCode: 1 },
  stale: { status: 412, exitCode: 1 },
  "too-large": { status: 413, exitCode: 2 },
  invalid: { status: 422, exitCode: 2 },
  busy: { status: 429, exitCode: 1 },
  failed: { status: 500, exitCode: 1 },
  unavailable: { status: 503, exitCode: 1 },
} as const;

export type ErrorKind = keyof typeof ERROR_KINDS;

/** An error whose message is fit to show: it says what happened, where, and what to do, and holds no secret. */
export class MillraceError extends Error {
  override readonly name = "MillraceError";
  readonly kind: ErrorKind;
  /** The input that is wrong, such as `0.data.url`. */
  readonly field: string | undefined;

  constructor(kind: ErrorKind, message: string, options: { field?: string; cause?: unknown } = {}) {
    super(message, { cause: options.cause });
    this.kind = kind;
    this.field = options.field;
  }
}

/** Whether it tells of an outage, which may pass. */
export function isUnavailable(error: unknown): error is MillraceError {
  return error instanceof MillraceError && error.kind === "unavailable";
}

/** An error as plain data, which can cross threads and be stored. */
export interface PlainError {
  message: string;
  /** The stack, then the error's fields and causes as lines such as `code: EPIPE` and `Caused by: Error: …`. */
  stack?: string;
}

const MAX_ERROR_CHARACTERS = 8192;

/** Describes whatever was thrown, even a value whose getters throw. */
export function toPlainError(thrown: unknown): PlainError {
  const message = messageOf(thrown);
  const stack = typeof thrown === "object" && thrown !== null ? traceOf(thrown, MAX_ERROR_CHARACTERS) : "";
  return stack ? { message, stack } : { message };
}

export function messageOf(thrown: unknown): string {
  try {
    if (typeof thrown !== "object" || thrown === null) return clip(String(thrown));
    const { message }: { message?: unknown } = thrown;
    if (typeof message !== "string") return clip(JSON.stringify(thrown) ?? String(thrown));
    const inner = thrown instanceof AggregateError ? thrown.errors.map((each) => each?.message).join("; ") : "";
    return clip([message, inner].filter(Boolean).join(": ") || String(thrown));
  } catch {
    return "a value was thrown that cannot be described";
  }
}

function clip(text: string): string {
  return text.length > MAX_ERROR_CHARACTERS ? `${text.slice(0, MAX_ERROR_CHARACTERS)}…` : text;
}
