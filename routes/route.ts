import type { MiddlewareHandler } from "hono";
import type { Operations } from "../src/control/operations.ts";
import type { Actor } from "../src/model/events.ts";
import { createBodyReader, SMALL_BODY_BYTES } from "./body.ts";
import { type Connection, connectionOf } from "./connection.ts";
import { type Description, described } from "./description.ts";
import type { Guard } from "./guard.ts";

/** The names have a prefix, since a user's app that mounts the routes shares them. */
export interface RouteEnv {
  Variables: { millraceActor: Actor; millraceBody: Uint8Array; millraceConnection: Connection };
}

/** The first middleware of every route: it guards, then reads the body, and carries the route's description. */
export type Route = (description: Description & { maxBodyBytes?: number }) => MiddlewareHandler<RouteEnv>;

/** Each route has its own, where `use("*")` would also catch the routes of an app that mounts these. */
export function createRoute(guard: Guard, { clock }: Operations): Route {
  const readBody = createBodyReader(clock);
  return ({ maxBodyBytes = SMALL_BODY_BYTES, ...description }) =>
    described<MiddlewareHandler<RouteEnv>>(async (c, next) => {
      const connection = connectionOf(c);
      c.set("millraceConnection", connection);
      c.set("millraceActor", guard(c, description.need, connection.address));
      if (c.req.method !== "GET" && c.req.method !== "HEAD") {
        // The user's own middleware may have read it first.
        const { raw } = c.req;
        const request = raw.bodyUsed ? new Request(raw.url, { method: "POST", body: await c.req.arrayBuffer() }) : raw;
        c.set("millraceBody", await readBody(request, maxBodyBytes));
      }
      c.header("Cache-Control", "no-store");
      c.header("X-Content-Type-Options", "nosniff");
      await next();
    }, description);
}
