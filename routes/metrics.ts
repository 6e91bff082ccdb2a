import { Hono } from "hono";
import type { Operations } from "../src/control/operations.ts";
import { CLUSTER_FAMILIES, type Family, HOST_FAMILIES, type Labels, QUEUE_FAMILIES } from "./metric-families.ts";
import type { Route, RouteEnv } from "./route.ts";

export function metricRoutes(route: Route, operations: Operations) {
  return new Hono<RouteEnv>().get(
    "/metrics",
    route({ name: "getMetrics", summary: "Figures for Prometheus", need: "read", reply: "text/plain" }),
    async (c) => {
      const [queues, cluster] = await Promise.all([operations.queues(), operations.cluster()]);
      const lines = [
        ...expose(QUEUE_FAMILIES, queues, (queue) => ({ queue: queue.name })),
        ...expose(HOST_FAMILIES, cluster.hosts, (host) => ({ host: host.id })),
        ...expose(CLUSTER_FAMILIES, [cluster], () => ({})),
      ];
      return c.body(`${lines.join("\n")}\n`, 200, { "Content-Type": "text/plain; version=0.0.4; charset=utf-8" });
    },
  );
}

/** A value that is not known is left out: a zero would read as a fact. */
function expose<Subject>(families: Family<Subject>[], subjects: Subject[], labelsOf: (subject: Subject) => Labels) {
  return families.flatMap(([suffix, help, read]) => {
    const name = `millrace_${suffix}`;
    const samples = subjects.flatMap((subject) => {
      const found = read(subject);
      return (Array.isArray(found) ? found : [{ labels: {}, value: found }])
        .filter(({ value }) => typeof value === "boolean" || Number.isFinite(value))
        .map(({ labels, value }) => `${name}${formatLabels({ ...labelsOf(subject), ...labels })} ${Number(value)}`);
    });
    const type = suffix.endsWith("_total") ? "counter" : "gauge";
    return samples.length === 0 ? [] : [`# HELP ${name} ${help}`, `# TYPE ${name} ${type}`, ...samples];
  });
}

function formatLabels(labels: Labels): string {
  const pairs = Object.entries(labels).map(
    ([key, value]) => `${key}="${value.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n")}"`,
  );
  return pairs.length === 0 ? "" : `{${pairs.join(",")}}`;
}
