import { addActivity, addCensus, type Host, type HostState, isUnable, sumByQueue } from "../../cluster/report.ts";
import type { Shares } from "../../cluster/shares.ts";
import { currentWorkers, emptyActivity, emptyCensus, type Observation } from "../../model/observation.ts";
import { runsOnHosts } from "../../model/observed.ts";
import type { QueueConfig, QueueInForce } from "../../model/queue.ts";
import type { Store } from "../../store/ports.ts";
import { type Recount, withJobsStartedSince } from "./recount.ts";

/** A start-up that nothing measures is taken to last the lesser of these. */
const UNSEEN_STARTUP = { seconds: 30, shareOfTarget: 1 / 3 };

export interface Observed {
  /** Each with what it has done since the last observation. */
  hosts: Host[];
  queues: ObservedEntry[];
}

export interface ObservedEntry {
  queue: QueueInForce;
  observation: Observation;
  /** What the hosts say of a `command` fleet. */
  onHosts?: Pick<Observation, "workers" | "activity">;
}

/** Joins what the store knows of each queue with what every host says of its workers, and counts each report once. */
export function createObserver(store: Store) {
  const { jobs } = store;
  /** What the leader's own workers have done since the last observation. */
  let ownActivity: HostState["activity"] = [];
  /** By each other host's run: the number of the last span of activity that was counted. */
  let lastSpans = new Map<string, number>();

  /** Keeps what this host's workers have done for the next observation. */
  function count(activity: HostState["activity"]): void {
    ownActivity = [...sumByQueue([ownActivity, activity], addActivity)];
  }

  /** The first of the hosts is the leader itself. */
  async function observe(
    queues: QueueInForce[],
    reported: Host[],
    planned: Shares,
    recount: Recount,
  ): Promise<Observed> {
    const configs = queues.map(({ config }) => config);
    const [snapshots, elsewhere] = await Promise.all([
      jobs.observe(configs),
      Promise.all(
        configs.map((config) => (config.observe && !config.reader ? jobs.observeWorkers?.(config) : undefined)),
      ),
    ]);
    const stored = new Map(configs.map(({ name }, index) => [name, snapshots[index]]));
    const hosts = withNewActivity(withJobsStartedSince(reported, stored, recount));
    const censuses = [...hosts.map((host) => host.census), ...hosts.slice(1).map((host) => promised(host, planned))];
    const activities = hosts.map((host) => host.activity);
    const [census, activity] = [sumByQueue(censuses, addCensus), sumByQueue(activities, addActivity)];
    const mean = (key: keyof Observation["resources"]) =>
      hosts.reduce((sum, host) => sum + (host.capacity[key] ?? 0), 0) / hosts.length;
    const resources = {
      cpuPercent: mean("cpuPercent"),
      otherCpuPercent: mean("otherCpuPercent"),
      memoryPercent: mean("memoryPercent"),
    };
    const nowSeconds = store.nowMs() / 1000;

    const observed = queues.flatMap((queue, index) => {
      const { name } = queue.config;
      const snapshot = snapshots[index];
      const ours = {
        workers: census.get(name) ?? emptyCensus(),
        activity: activity.get(name) ?? emptyActivity(),
      };
      const work = elsewhere[index] ?? ours;
      const onHosts = queue.config.fleet === "command" ? ours : undefined;
      const setting = runsOnHosts(queue.config) ? { resources } : settingElsewhere(queue.config);
      return snapshot ? [{ queue, observation: { nowSeconds, snapshot, ...setting, ...work }, onHosts }] : [];
    });
    return { hosts, queues: observed };
  }

  function withNewActivity(hosts: Host[]): Host[] {
    const [own, before] = [ownActivity, lastSpans];
    ownActivity = [];
    lastSpans = new Map();
    return hosts.map((host) => {
      if (!host.spans) return { ...host, activity: own };
      const last = host.spans.at(-1)?.number ?? before.get(host.run) ?? 0;
      lastSpans.set(host.run, last);
      // Of a host seen for the first time, an earlier leader has counted all but the latest span.
      const counted = before.get(host.run) ?? last - 1;
      const fresh = host.spans.filter(({ number }) => number > counted).map((span) => span.activity);
      return { ...host, activity: [...sumByQueue(fresh, addActivity)] };
    });
  }

  return { count, observe };
}

/** Our hosts' load says nothing of workers that run elsewhere, and only a fleet can measure their start-up. */
function settingElsewhere({ sla }: QueueConfig): Pick<Observation, "resources" | "assumedStartupSeconds"> {
  const assumedStartupSeconds = Math.min(UNSEEN_STARTUP.seconds, sla.targetSeconds * UNSEEN_STARTUP.shareOfTarget);
  return { resources: { cpuPercent: 0, memoryPercent: 0 }, assumedStartupSeconds };
}

/** Workers that a host has been told to start and has not yet reported. They count, or they would be asked for twice. */
function promised(host: Host, planned: Shares): Host["census"] {
  const reported = new Map(host.census);
  return [...(planned.get(host.id) ?? [])].flatMap(([queue, share]): Host["census"] => {
    const starting = share - currentWorkers(reported.get(queue) ?? emptyCensus());
    return starting > 0 && !isUnable(host, queue) ? [[queue, { ...emptyCensus(), starting }]] : [];
  });
}
