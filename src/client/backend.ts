import type { Address, Replies } from "../control/api.ts";
import type { EventSelection, StoredEvent } from "../model/api/requests.ts";
import type { TraceContext } from "../model/enqueue/trace-context.ts";
import { type Clock, systemClock } from "../util/clock.ts";

/** The input of one call. A backend checks it, since it may come from untyped code. */
export interface ApiRequest {
  queue?: string;
  id?: string;
  query?: object;
  body?: unknown;
  etag?: string;
  trace?: TraceContext;
  tx?: unknown;
  /** Doing it twice is not the same as once, so it is sent again only if it cannot have been carried out. */
  once?: boolean;
  /** It may take any time to answer. */
  slow?: boolean;
  signal?: AbortSignal;
}

export type FollowQuery = EventSelection & { after?: string; signal?: AbortSignal };

/** A way to reach the endpoints of control/api.ts: over HTTP, or straight on the store. */
export interface Backend {
  clock: Clock;
  /** Aborts on `close`. */
  closed: AbortSignal;
  call<At extends Address>(at: At, request?: ApiRequest): Promise<Replies[At]>;
  followEvents(query: FollowQuery): AsyncIterable<StoredEvent>;
  close(): Promise<void>;
}

/** A backend that is opened at its first use, and again at the next if that failed. */
export function lazyBackend(open: () => Promise<Backend>): Backend {
  const closing = new AbortController();
  let opening: Promise<Backend> | undefined;
  function opened(): Promise<Backend> {
    opening ??= open().catch((error) => {
      opening = undefined;
      throw error;
    });
    return opening;
  }
  return {
    clock: systemClock,
    closed: closing.signal,
    call: async (at, request) => (await opened()).call(at, request),
    async *followEvents(query) {
      yield* (await opened()).followEvents(query);
    },
    async close() {
      closing.abort();
      await (await opening?.catch(() => undefined))?.close();
    },
  };
}
