// What only the leader does. A `Term` is made when this host wins the election and dropped when it loses it, together with
// everything that it has learnt, so a later term starts from what the store says. Each step of the loop has a file here.
import type { Scope } from "../../airlock/index.ts";
import { sharesFromCensus } from "../../cluster/hosts.ts";
import type { Host } from "../../cluster/report.ts";
import type { Shares } from "../../cluster/shares.ts";
import type { LiveView } from "../../control/context.ts";
import { upcomingRunTimeRecurring } from "../../control/recurring/upcoming-entries.ts";
import { Reviewer } from "../../events/review.ts";
import { hasReaderOrFleet } from "../../model/observed.ts";
import type { QueueInForce } from "../../model/queue.ts";
import type { QueueCycle } from "../../model/status.ts";
import type { Catalogs } from "../catalog.ts";
import type { HostContext } from "../context.ts";
import type { Mode } from "../mode.ts";
import type { ObservedQueues } from "../observed/observed.ts";
import type { OperatorInput } from "../operator-input.ts";
import { type Allocation, createPlanner } from "./allocate.ts";
import { createClusterAnnouncer, createDecisionAnnouncer } from "./announce.ts";
import { createHousekeeping } from "./housekeeping.ts";
import { createObserver, type Observed } from "./observe.ts";
import type { Recount } from "./recount.ts";
import { createScalers } from "./scalers.ts";
import { createStatusWriter, statusesOf } from "./status-writer.ts";
import { createRecurringForecast } from "./upcoming.ts";

/** An idle leader still decides this often. */
const LONGEST_IDLE_MS = 30_000;

export type Term = Awaited<ReturnType<typeof beginTerm>>;

export async function beginTerm(
  context: HostContext,
  mode: Pick<Mode, "saveTo" | "alerts" | "decisionLog">,
  catalogs: Catalogs,
) {
  const { config, store, clock, log, events } = context;
  const { saveTo, alerts } = mode;
  const announceCluster = saveTo && (await createClusterAnnouncer(context));
  const announceDecisions = createDecisionAnnouncer(context, mode.decisionLog);
  const observer = createObserver(store);
  const withRecurring = createRecurringForecast();
  const upcomingAtRunTime = upcomingRunTimeRecurring(store.control);
  const services = { log, nowMs: () => store.nowMs(), store: saveTo, raise: alerts?.raise.bind(alerts) };
  const scalers = createScalers(context, services, catalogs.queues);
  const plan = createPlanner(context);
  const hostScaler = store.capabilities.manyManagers
    ? await (await import("./host-scaler.ts")).createHostScaler(context, mode, catalogs.queues)
    : undefined;
  const reviewer = new Reviewer({ ...context, saveTo, costPerWorkerHour: config.scaling.costPerWorkerHour });
  const alertsTerm = alerts?.beginTerm();
  const housekeeping = saveTo && createHousekeeping(context);
  const statusWriter = saveTo && createStatusWriter(context);
  /** Absent until a queue has a reader or a fleet. */
  let observedQueues: ObservedQueues | undefined;
  // What the last decision came to.
  let view: LiveView | undefined;
  let latest = new Map<string, QueueCycle>();
  let shares: Shares | undefined;
  let idle: { sinceMs: number; queues: QueueInForce[] } | undefined;

  /**
   * A lone host whose queues are all empty and without workers need not decide again and again: its runners nudge the loop
   * when a job arrives. Nothing announces an observed queue's jobs, though, and a user's strategy or policy could decide
   * otherwise at any time.
   */
  function mayIdle(cycles: QueueCycle[], hosts: Host[]): boolean {
    if (hosts.length > 1 || config.policies.length > 0 || config.log.level === "trace") return false;
    if (!cycles.every(isStill) || scalers.expectsWithin(LONGEST_IDLE_MS) || hostScaler?.isActive()) return false;
    const plain = catalogs.runnable.filter(({ strategy, policies }) => !strategy && policies.length === 0);
    return plain.length === cycles.length;
  }

  /** An operator's change shows as a new object for the queue. */
  function isStillIdle(queues: QueueInForce[], hosts: Host[]): boolean {
    if (!idle || hosts.length > 1 || clock.elapsedMs() - idle.sinceMs >= LONGEST_IDLE_MS) return false;
    const isSame = queues.length === idle.queues.length && idle.queues.every((queue, index) => queue === queues[index]);
    return isSame && !events.isHeard("ScalingDecisionMade");
  }

  return {
    /** Undefined while the leader is idle and nothing has changed, since the decisions could only be the same again. */
    async observe(
      hosts: Host[],
      recount: Recount,
      input: OperatorInput,
      isUrgent: boolean,
    ): Promise<Observed | undefined> {
      const catalog = catalogs.cluster;
      await Promise.all([housekeeping?.follow(catalog), events.catchUp()]);
      const queues = catalog.queues.map(input.inForce);
      if (!isUrgent && isStillIdle(queues, hosts)) {
        await reviewer.saveDue();
        return undefined;
      }
      if (!observedQueues && queues.some((queue) => hasReaderOrFleet(queue.config))) {
        const { createObservedQueues } = await import("../observed/observed.ts");
        observedQueues = createObservedQueues(context, catalogs.queues, saveTo);
      }
      await observedQueues?.poll(queues);
      await saveTo?.jobs.maintain(queues.map((queue) => queue.config).filter(({ observe }) => !observe));
      const observed = await observer.observe(queues, hosts, shares ?? sharesFromCensus(hosts), recount);
      const nowMs = store.nowMs();
      const sources = queues.flatMap(({ config }) => (config.reader ? [] : config.sources));
      return withRecurring(observed, catalog.recurring, nowMs, await upcomingAtRunTime(sources, nowMs));
    },

    async decide(observed: Observed): Promise<QueueCycle[]> {
      const wishes = await (observedQueues?.decide(observed, scalers.decide) ?? scalers.decide(observed));
      return hostScaler?.decide(wishes, observed.hosts) ?? wishes;
    },

    allocate(wishes: QueueCycle[], hosts: Host[]): Allocation {
      const planOn = (usable: Host[]) => plan(wishes, usable, shares ?? sharesFromCensus(hosts));
      const allocation = hostScaler?.allocate(hosts, planOn) ?? planOn(hosts);
      allocation.plan.catalog = housekeeping?.catalogVersion();
      allocation.plan.fleets = observedQueues?.work();
      return allocation;
    },

    /** Call it once the plan is stored. Alerts go into the cycle's scope. */
    async announce(cycle: Scope, allocation: Allocation, hosts: Host[]): Promise<void> {
      const { cycles, cluster } = allocation;
      shares = allocation.shares;
      latest = new Map(cycles.map((each) => [each.queue.config.name, each]));
      const queues = cycles.map(({ queue }) => queue);
      idle = mayIdle(cycles, hosts) ? { sinceMs: clock.elapsedMs(), queues } : undefined;
      announceDecisions(cycles);
      scalers.afterCycle(cycles);
      const reviews = await reviewer.review(cycles, new Map(hosts.flatMap(({ unable }) => unable)));
      await alertsTerm?.raiseFor(cycle, cycles, reviews, hostScaler?.troubles());
      view = { statuses: statusesOf(cycles, reviews, hosts), cluster };
      await announceCluster?.(cluster);
    },

    /** Enqueues a resize for each remote fleet that needs one. Call it last, so that a cycle which fails resizes nothing. */
    apply(cycle: Scope, allocation: Allocation): void {
      observedQueues?.apply(cycle, allocation.cycles);
      hostScaler?.apply(cycle);
    },

    count: observer.count,
    view: () => view,
    isIdle: () => idle !== undefined,
    latest: (queue: string) => latest.get(queue),

    /** The last decision saw nothing to run in this queue, and gave it no worker. */
    isDormant(queue: string): boolean {
      const last = latest.get(queue);
      return last?.decision.targetWorkers === 0 && last.snapshot.startable === 0;
    },

    /** Copies the view to the store, in the background. */
    saveView: () => view && statusWriter?.write(view),

    /** Writes what is not yet due. Only a leader that still holds its lease should. */
    flush: () => Promise.all([statusWriter?.idle(), reviewer.flush(), scalers.flush(), hostScaler?.flush()]),

    async end(): Promise<void> {
      alertsTerm?.end();
      await Promise.all([scalers.end(), observedQueues?.close(), hostScaler?.close(), housekeeping?.stop()]);
    },
  };
}

function isStill({ decision, snapshot, workers, metrics }: QueueCycle): boolean {
  const threads = workers.starting + workers.idle + workers.busy + workers.retiring;
  // Jobs that a key's limit holds count here, though they are no demand: an idle leader would not call `maintain`, which
  // lets them in when the key's rate window has room.
  const isEmpty = Object.values(snapshot.sources).every(({ jobs }) => jobs.waiting + jobs.active === 0);
  return isEmpty && decision.targetWorkers + threads + metrics.arrivalRate + metrics.processingRate === 0;
}
