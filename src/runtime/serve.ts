// Serves HTTP with the runtime's own server, behind one way to open and close it.
import { once } from "node:events";
import type { Connection } from "../../routes/connection.ts";
import { problem } from "../../routes/problems.ts";
import { MillraceError, messageOf } from "../model/errors.ts";
import { systemClock, withinLimit } from "../util/clock.ts";

/** How long requests that are under way may take to finish. */
const CLOSE_GRACE_MS = 3000;
const CUT_LIMIT_MS = 500;
const IDLE_TIMEOUT_SECONDS = 60;

interface Address {
  host: string;
  port: number;
}

export interface Server {
  /** Where a client on this machine reaches it. */
  url: string;
  port: number;
  /** Ends event streams, lets other requests finish for a moment, and frees the port. */
  close(): Promise<void>;
}

type Handler = (request: Request, peer: Omit<Connection, "closing">) => Response | Promise<Response>;

interface Listener {
  port: number;
  /** Takes no more requests, and resolves when no request is left. */
  drain(): Promise<void>;
  /** Cuts whatever is left. */
  cut(): Promise<void>;
}

/** Serves an app with the runtime's own server. Port 0 takes a free one. */
export async function serve(
  app: { fetch(request: Request, env: { millrace: Connection }): Response | Promise<Response> },
  address: Address,
): Promise<Server> {
  const closing = new AbortController();
  const listener = await listen(address, (request, peer) =>
    app.fetch(request, { millrace: { address: peer.address, keepOpen: peer.keepOpen, closing: closing.signal } }),
  );
  const close = async () => {
    closing.abort();
    await withinLimit(systemClock, CLOSE_GRACE_MS, listener.drain()).catch(() => {});
    await withinLimit(systemClock, CUT_LIMIT_MS, listener.cut()).catch(() => {});
  };
  let closed: Promise<void> | undefined;
  const reachableAt = { "0.0.0.0": "127.0.0.1", "::": "::1" }[bare(address.host)] ?? bare(address.host);
  return {
    url: `http://${reachableAt.includes(":") ? `[${reachableAt}]` : reachableAt}:${listener.port}`,
    port: listener.port,
    close: () => (closed ??= close()),
  };
}

async function listen({ host, port }: Address, handler: Handler): Promise<Listener> {
  const runtimes: { Deno?: DenoRuntime; Bun?: object } = globalThis;
  try {
    const address = { host: bare(host), port };
    if (runtimes.Deno) return listenOnDeno(runtimes.Deno, address, handler);
    return runtimes.Bun ? listenOnBun(address, handler) : await listenOnNode(address, handler);
  } catch (error) {
    const isTaken = error instanceof Error && "code" in error && error.code === "EADDRINUSE";
    const message = isTaken
      ? `port ${port} on ${host} is in use; stop what holds it, or choose another with --port or server.port`
      : `cannot listen on port ${port} of ${host}: ${messageOf(error)}`;
    throw new MillraceError("unavailable", message, { cause: error });
  }
}

function listenOnBun({ host, port }: Address, handler: Handler): Listener {
  const server = Bun.serve({
    hostname: host,
    port,
    development: false,
    // Else a second server could share the port, unnoticed.
    reusePort: false,
    idleTimeout: IDLE_TIMEOUT_SECONDS,
    // The routes have their own limits, and answer with a reason.
    maxRequestBodySize: Number.MAX_SAFE_INTEGER,
    fetch: (request, self) =>
      handler(request, { address: self.requestIP(request)?.address, keepOpen: () => self.timeout(request, 0) }),
  });
  return { port: server.port ?? port, drain: () => server.stop(), cut: () => server.stop(true) };
}

interface DenoRuntime {
  serve(
    options: { hostname: string; port: number; signal: AbortSignal; onListen(): void },
    handler: (
      request: Request,
      info: { remoteAddr: { hostname: string }; completed: Promise<void> },
    ) => Response | Promise<Response>,
  ): { addr: { port: number }; finished: Promise<void> };
}

/** Deno's own `shutdown` waits for ever on a stalled client and cannot be cut short, so requests are counted here. */
function listenOnDeno(deno: DenoRuntime, { host, port }: Address, handler: Handler): Listener {
  const stop = new AbortController();
  const underWay = new Set<Promise<unknown>>();
  let isDraining = false;
  const server = deno.serve({ hostname: host, port, signal: stop.signal, onListen() {} }, (request, info) => {
    if (isDraining) return problem(503, "unavailable", "the server is shutting down");
    const ended: Promise<unknown> = info.completed.catch(() => {}).then(() => underWay.delete(ended));
    underWay.add(ended);
    return handler(request, { address: info.remoteAddr.hostname, keepOpen() {} });
  });
  return {
    port: server.addr.port,
    async drain() {
      isDraining = true;
      await Promise.all(underWay);
    },
    cut() {
      stop.abort();
      return server.finished;
    },
  };
}

async function listenOnNode({ host, port }: Address, handler: Handler): Promise<Listener> {
  const [{ createServer }, { getRequestListener }] = await Promise.all([
    import("node:http"),
    import("@hono/node-server"),
  ]);
  const server = createServer(
    { keepAliveTimeout: IDLE_TIMEOUT_SECONDS * 1000 },
    getRequestListener(
      (request, { incoming, outgoing }) => {
        // Closing ends only the connections that are idle at that moment, so the others are ended as they become so.
        outgoing.once("close", () => server.listening || server.closeIdleConnections());
        return handler(request, { address: incoming.socket.remoteAddress, keepOpen: () => incoming.setTimeout(0) });
      },
      // By default the adapter replaces the global Request and Response, also for an app that embeds a manager.
      { overrideGlobalObjects: false },
    ),
  ).setTimeout(IDLE_TIMEOUT_SECONDS * 1000);
  await once(server.listen(port, host), "listening");
  const closed = new Promise<void>((resolve) => server.once("close", resolve));
  const bound = server.address();
  return {
    port: typeof bound === "object" && bound ? bound.port : port,
    drain() {
      server.close();
      return closed;
    },
    cut() {
      server.closeAllConnections();
      return closed;
    },
  };
}

function bare(host: string): string {
  return host.replace(/^\[(.*)\]$/, "$1");
}
