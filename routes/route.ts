import type { Handler, Context as HttpContext } from "hono";
import { accepts } from "hono/accepts";
import { z } from "zod";
import { checkBody, type Endpoint, type Input } from "../src/control/api.ts";
import type { Context } from "../src/control/context.ts";
import { parseInput } from "../src/control/schemas.ts";
import { SEPARATE_JOBS } from "../src/model/api/requests.ts";
import { traceContextOf } from "../src/model/enqueue/trace-context.ts";
import { decodeText } from "../src/util/text.ts";
import type { Authorize } from "./checks/access.ts";
import { createBodyReader, readJson } from "./checks/body.ts";
import { connectionOf } from "./connection.ts";

/** An endpoint that may also use the request itself. The server and /openapi.json are both made from these. */
export interface Route<Query = unknown, Body = unknown> extends Omit<Endpoint<Query, Body>, "run"> {
  /** Such as `GET /v1/queues/:queue`. */
  at: string;
  /** Throws unless the body is signed as it should be. It runs before anything is read from the body. */
  verify?(bytes: Uint8Array, c: HttpContext): void;
  run(context: Context, input: Input<Query, Body>, c: HttpContext): Promise<object>;
}

/** Types a route's `run` from its schemas. */
export function route<Query, Body>(definition: Route<Query, Body>): Route {
  return definition;
}

/** Gives the function that serves a route: it checks the caller, then reads and checks the input, and then runs it. */
export function createHandlers(context: Context, authorize: Authorize): (route: Route) => Handler {
  const readBody = createBodyReader(context.clock);
  return (route) => async (c) => {
    const actor = authorize(c, route.need);
    const bytes = await readBody(c.req, route.maxBodyBytes);
    c.header("Cache-Control", "no-store");
    c.header("X-Content-Type-Options", "nosniff");
    route.verify?.(bytes, c);
    const query = route.query && parseInput(route.query, queryOf(c));
    const read = route.body instanceof z.ZodString ? decodeText : readJson;
    const given = route.body && read(bytes);
    const { queue = "", id: idInPath } = c.req.param();
    if (route.runSeparately && Array.isArray(given) && c.req.header("Prefer") === SEPARATE_JOBS) {
      return c.json(await route.runSeparately(context, queue, given), route.status);
    }
    const body = route.body && (await checkBody(route, given));
    const id = idInPath === undefined ? "" : c.req.query("id") || idInPath;
    if (route.slow) connectionOf(c).keepOpen();

    const etag = c.req.header("If-Match");
    const trace = traceContextOf(c.req.header("traceparent"), c.req.header("tracestate"));
    const reply = await route.run(context, { actor, queue, id, query, body, etag, trace }, c);
    if (reply instanceof Response) return reply;
    if ("etag" in reply) c.header("ETag", String(reply.etag));
    return route.asText && !wantsJson(c) ? c.text(route.asText(reply)) : c.json(reply, route.status);
  };
}

function wantsJson(c: HttpContext): boolean {
  const supports = ["text/plain", "application/json"];
  return accepts(c, { header: "Accept", supports, default: "text/plain" }) === "application/json";
}

/** A parameter that is repeated is a list, and one that is empty counts as not given. */
function queryOf(c: HttpContext): object {
  const entries = Object.entries(c.req.queries()).map(([key, values = []]) => [
    key,
    values.length > 1 ? values : values[0],
  ]);
  return Object.fromEntries(entries.filter(([, value]) => value !== ""));
}
