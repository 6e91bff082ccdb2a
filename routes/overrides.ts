import { Hono } from "hono";
import type { Operations } from "../src/control/operations.ts";
import { overrideSchema, resetSchema } from "../src/control/schemas.ts";
import { json, query } from "./input.ts";
import { queueReply } from "./replies.ts";
import type { Route, RouteEnv } from "./route.ts";

export function overrideRoutes(route: Route, operations: Operations) {
  const app = new Hono<RouteEnv>().basePath("/v1/queues/:queue/override");

  for (const [method, how, summary] of [
    ["PUT", "replace", "Set the override, in place of any earlier one"],
    ["PATCH", "amend", "Set the override's floor or maximum, and keep the other"],
  ] as const) {
    app.on(
      method,
      "/",
      route({ name: `${how}Override`, summary, need: "full", reply: queueReply }),
      json(overrideSchema),
      async (c) => {
        await operations.setOverride(how, c.req.param("queue"), c.req.valid("json"), c.var.millraceActor);
        return c.json(await operations.queue(c.req.param("queue")));
      },
    );
  }

  app.delete(
    "/",
    route({ name: "resetOverride", summary: "Reset to normal", need: "full", reply: queueReply }),
    query(resetSchema),
    async (c) => {
      await operations.resetOverride(c.req.param("queue"), c.req.valid("query").reason, c.var.millraceActor);
      return c.json(await operations.queue(c.req.param("queue")));
    },
  );

  return app;
}
