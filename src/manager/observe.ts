import { addActivity, addCensus, type Host, isUnable, sumByQueue } from "../cluster/report.ts";
import type { Shares } from "../cluster/shares.ts";
import { currentWorkers, emptyActivity, emptyCensus, type Observation } from "../model/observation.ts";
import type { QueueInForce } from "../model/queue.ts";
import type { Parts } from "./parts.ts";

export interface Sighting {
  queue: QueueInForce;
  observation: Observation;
}

/** Joins what the store knows of each queue with what every host says of its workers. */
export async function observeQueues(
  parts: Parts,
  queues: QueueInForce[],
  hosts: Host[],
  planned: Shares,
): Promise<Sighting[]> {
  const { store, dryRun } = parts;
  const configs = queues.map(({ config }) => config);
  if (!dryRun) await store.jobs.maintain(configs.filter(({ observe }) => !observe));
  const [snapshots, elsewhere] = await Promise.all([
    store.jobs.observe(configs),
    Promise.all(configs.map((config) => (config.observe ? store.jobs.observeWorkers?.(config) : undefined))),
  ]);
  const others = hosts.filter(({ id }) => id !== parts.hostId);
  const census = sumByQueue(
    [...hosts.map((host) => host.census), ...others.map((host) => promised(host, planned))],
    addCensus,
  );
  const activity = sumByQueue(
    hosts.map((host) => host.activity),
    addActivity,
  );
  const mean = (key: "cpuPercent" | "memoryPercent") =>
    hosts.reduce((sum, host) => sum + host.capacity[key], 0) / hosts.length;
  const resources = { cpuPercent: mean("cpuPercent"), memoryPercent: mean("memoryPercent") };
  const nowSeconds = store.nowMs() / 1000;

  return queues.flatMap((queue, index) => {
    const { name } = queue.config;
    const snapshot = snapshots[index];
    const work = elsewhere[index] ?? {
      workers: census.get(name) ?? emptyCensus(),
      activity: activity.get(name) ?? emptyActivity(),
    };
    return snapshot ? [{ queue, observation: { nowSeconds, snapshot, resources, ...work } }] : [];
  });
}

/** Workers that a host has been told to start and has not yet reported. They count, or they would be asked for twice. */
function promised(host: Host, planned: Shares): Host["census"] {
  const reported = new Map(host.census);
  return [...(planned.get(host.id) ?? [])].flatMap(([queue, share]): Host["census"] => {
    const starting = share - currentWorkers(reported.get(queue) ?? emptyCensus());
    return starting > 0 && !isUnable(host, queue) ? [[queue, { ...emptyCensus(), starting }]] : [];
  });
}
