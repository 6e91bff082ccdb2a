import { Hono } from "hono";
import type { Operations } from "../src/control/operations.ts";
import { seriesSchema } from "../src/control/schemas.ts";
import { query } from "./input.ts";
import { queueReply, queuesReply, seriesReply } from "./replies.ts";
import type { Route, RouteEnv } from "./route.ts";

export function queueRoutes(route: Route, operations: Operations) {
  const app = new Hono<RouteEnv>().basePath("/v1/queues");

  app.get(
    "/",
    route({ name: "listQueues", summary: "Show every queue", need: "read", reply: queuesReply }),
    async (c) => c.json({ queues: await operations.queues() }),
  );

  app.get(
    "/:queue",
    route({
      name: "getQueue",
      summary: "Show a queue, a group or one of its sources",
      need: "read",
      reply: queueReply,
    }),
    async (c) => c.json(await operations.queue(c.req.param("queue"))),
  );

  app.get(
    "/:queue/series",
    route({ name: "getSeries", summary: "The points of a queue's charts", need: "read", reply: seriesReply }),
    query(seriesSchema),
    async (c) => c.json({ points: await operations.series(c.req.param("queue"), c.req.valid("query")) }),
  );

  for (const [name, summary] of [
    ["pause", "Start no more jobs; running ones finish"],
    ["resume", "Start jobs again"],
  ] as const) {
    app.post(`/:queue/${name}`, route({ name, summary, need: "full", reply: queueReply }), async (c) => {
      await operations.setPaused(c.req.param("queue"), name === "pause", c.var.millraceActor);
      return c.json(await operations.queue(c.req.param("queue")));
    });
  }

  return app;
}
