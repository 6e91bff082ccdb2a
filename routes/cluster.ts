import { Hono } from "hono";
import type { Operations } from "../src/control/operations.ts";
import { clusterReply, restartReply } from "./replies.ts";
import type { Route, RouteEnv } from "./route.ts";

export function clusterRoutes(route: Route, operations: Operations) {
  const app = new Hono<RouteEnv>().basePath("/v1/cluster");

  app.get(
    "/",
    route({ name: "getCluster", summary: "The hosts, and how many are wanted", need: "read", reply: clusterReply }),
    async (c) => c.json(await operations.cluster()),
  );

  app.post(
    "/restart",
    route({
      name: "restart",
      summary: "Replace every host's workers, each after its running jobs",
      need: "full",
      status: 202,
      reply: restartReply,
    }),
    async (c) => c.json(await operations.restart(c.var.millraceActor), 202),
  );

  return app;
}
