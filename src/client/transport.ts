import { ERROR_KINDS, type ErrorKind, MillraceError, messageOf } from "../model/errors.ts";
import { linkedAbort } from "../util/abort.ts";
import { delay, systemClock } from "../util/clock.ts";
import type { ApiRequest } from "./backend.ts";

const ANSWER_LIMIT_MS = 30_000;
const FIRST_RETRY_MS = 50;
const SLOWEST_RETRY_MS = 1000;
const KINDS = Object.keys(ERROR_KINDS) as ErrorKind[];

export interface HttpOptions {
  url: URL;
  token: string | undefined;
  retrySeconds: number;
}

export interface Call extends Pick<ApiRequest, "query" | "once" | "slow" | "signal"> {
  method?: string;
  path: string;
  body?: string;
  headers?: Record<string, string>;
  /** When the time for its retries began, by `elapsedMs`. Now, unless given. */
  sinceMs?: number;
}

/** Sends calls to one server, and tries again while the server is away or busy. */
export class Transport {
  readonly #options: HttpOptions;
  /** The server's address, with no slash at its end. */
  readonly #where: string;
  readonly #headers: Record<string, string> = { Accept: "application/json", "User-Agent": "millrace-client" };
  readonly #closing = new AbortController();
  readonly closed = this.#closing.signal;

  constructor(options: HttpOptions) {
    this.#options = options;
    this.#where = options.url.origin + options.url.pathname.replace(/\/+$/, "");
    if (options.token !== undefined) this.#headers.Authorization = `Bearer ${options.token}`;
  }

  /** Ends retries. A request that is under way gets its answer. */
  close(): void {
    this.#closing.abort();
  }

  /** The server's reply is trusted to be of the type that its route promises. */
  json<Reply>(call: Call): Promise<Reply> {
    return this.send(call, async (response) => {
      const text = await response.text();
      if (response.headers.get("Content-Type")?.includes("json")) return JSON.parse(text);
      throw new MillraceError("failed", `${this.#where} answered, but not as millrace does; check the url`);
    });
  }

  /** `read` runs within each try, so a reply that breaks off is asked for again. */
  async send<Reply>(call: Call, read: (response: Response) => Promise<Reply>): Promise<Reply> {
    const endMs = (call.sinceMs ?? systemClock.elapsedMs()) + this.#options.retrySeconds * 1000;
    for (let backoffMs = FIRST_RETRY_MS; ; backoffMs = Math.min(backoffMs * 2, SLOWEST_RETRY_MS)) {
      const outcome = await this.#try(call, read);
      if ("reply" in outcome) return outcome.reply;
      const leftMs = endMs - systemClock.elapsedMs();
      if (!outcome.mayRetry || leftMs <= 0) throw outcome.error;
      const giveUp = linkedAbort(call.signal, this.closed);
      await delay(systemClock, Math.min(backoffMs * (0.5 + Math.random()), leftMs), giveUp.signal);
      giveUp.release();
      if (giveUp.signal.aborted) throw outcome.error;
    }
  }

  async #try<Reply>(
    call: Call,
    read: (response: Response) => Promise<Reply>,
  ): Promise<{ reply: Reply } | { error: MillraceError; mayRetry: boolean }> {
    const headers = new Headers(this.#headers);
    if (call.body !== undefined) headers.set("Content-Type", "application/json");
    for (const [name, value] of Object.entries(call.headers ?? {})) headers.set(name, value);
    const stop = linkedAbort(call.signal);
    const cancelTimer = call.slow ? undefined : systemClock.after(ANSWER_LIMIT_MS, stop.abort);
    try {
      const { method, body } = call;
      // A redirect would turn a POST into a GET, and an enqueue into a list.
      const response = await fetch(this.#urlOf(call), {
        method,
        headers,
        body,
        redirect: "manual",
        signal: stop.signal,
      });
      if (response.ok) return { reply: await read(response) };
      const { status } = response;
      const mayRetry = status === 429 || status === 408 || (!call.once && status >= 502 && status <= 504);
      return { error: await this.#refusal(response), mayRetry };
    } catch (cause) {
      if (cause instanceof MillraceError) return { error: cause, mayRetry: false };
      const refused = wasRefused(cause);
      const why = refused ? "nothing listens there; is a manager running?" : reasonOf(cause, stop.signal);
      const error = new MillraceError("unavailable", `cannot reach millrace at ${this.#where}: ${why}`, { cause });
      return { error, mayRetry: refused || !call.once };
    } finally {
      cancelTimer?.();
      stop.release();
    }
  }

  async #refusal(response: Response): Promise<MillraceError> {
    const text = await response.text();
    if (response.headers.get("Content-Type")?.startsWith("application/problem+json")) {
      const { kind, detail, field } = JSON.parse(text);
      if (KINDS.includes(kind)) return new MillraceError(kind, String(detail), { field });
    }
    const { status } = response;
    const kind = KINDS.find((each) => ERROR_KINDS[each].status === status);
    const message = `${this.#where} answered ${status}, and not as millrace does; check the url and any proxy`;
    return new MillraceError(kind ?? (status >= 500 ? "unavailable" : "failed"), message);
  }

  #urlOf({ path, query }: Call): string {
    if (!query) return this.#where + path;
    const url = new URL(this.#where + path);
    for (const [key, values] of Object.entries(query)) {
      for (const value of [values ?? []].flat()) url.searchParams.append(key, String(forWire(value)));
    }
    return url.href;
  }
}

/** JSON would turn NaN or an invalid Date into null, which the server reads as "not given". As text they are refused. */
export function forWire(value: unknown): unknown {
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? String(value) : value.toISOString();
  return typeof value === "number" && !Number.isFinite(value) ? String(value) : value;
}

/** Whether nothing listened at the address. Bun, Node and Deno each report that in their own way. */
function wasRefused(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  const code = "code" in error ? String(error.code) : "";
  return /ECONNREFUSED|Connection ?refused/i.test(`${code} ${error.message}`) || wasRefused(error.cause);
}

function reasonOf(error: unknown, signal: AbortSignal): string {
  if (signal.aborted) return "it did not answer in time";
  return messageOf(error instanceof Error && error.cause ? error.cause : error);
}
