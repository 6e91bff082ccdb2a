// How many workers the hosts should have room for. A queue's own scaler counts on a worker starting in a moment, which holds only
// while some host has room. So each queue gets a second scaler here, which is shown the same jobs, and workers that take as long
// to start as a host does. Its workers are places on hosts: one is ready if a host has room for it, and starting if not.
import { currentWorkers, type Observation, OLDEST_SAMPLE, type QueueSnapshot } from "../model/observation.ts";
import type { QueueInForce } from "../model/queue.ts";
import { type AgeBand, lastCutOf, neededOf } from "../model/scaling.ts";
import type { QueueCycle } from "../model/status.ts";
import { amend } from "../scaling/decision.ts";
import { QueueScaler } from "../scaling/scaler.ts";
import { splitAt } from "../scaling/signals/ages.ts";
import { count } from "../util/text.ts";

/** What the hosts can give. */
export interface HostSupply {
  /** How many workers those that are up can hold. */
  room: number;
  /** From asking for a host until it is up. */
  startupSeconds: number;
}

/** One queue's places, and why it needs them. */
export interface Places {
  workers: number;
  reason: string;
}

/** A queue's places, and how many of them the hosts that are up have room for. */
export type QueueDemand = Places & { wish: QueueCycle; ready: number };

/** A host that is yet to start has no load. */
const NO_LOAD = { cpuPercent: 0, memoryPercent: 0 };

interface Planned {
  scaler: QueueScaler;
  workers: number;
  /** How many of those had room at the last cycle. */
  ready: number;
  /** A host's start-up, as of the last cycle. */
  hostSeconds?: number;
  /** The queue as it is in force, and as this scaler is shown it. */
  shown?: { of: QueueInForce; queue: QueueInForce };
}

/** Where the scalers keep what they learn, for the next leader. */
export interface ScalerMemory {
  load(queue: string, scaler: QueueScaler): Promise<void>;
  save(queue: string): void;
}

export class HostDemand {
  readonly #memory: ScalerMemory | undefined;
  #byQueue = new Map<string, Planned>();

  constructor(memory?: ScalerMemory) {
    this.#memory = memory;
  }

  /** `wishes` are the decisions of the queues that run on hosts, before they are fitted to the hosts. */
  decide(wishes: QueueCycle[], supply: HostSupply, nowSeconds: number): Promise<QueueDemand[]> {
    const before = this.#byQueue;
    const entries = wishes.map((wish) => {
      const workers = currentWorkers(wish.workers);
      const planned = before.get(wish.queue.config.name) ?? {
        scaler: new QueueScaler({ policies: [] }),
        workers,
        ready: workers,
      };
      return { wish, planned, taken: Math.min(planned.workers, workers) };
    });
    this.#byQueue = new Map(entries.map(({ wish, planned }) => [wish.queue.config.name, planned]));
    // A queue has room for the workers that it runs. What is left goes to the other places, in the queues' order.
    let spare = Math.max(0, supply.room - entries.reduce((sum, { taken }) => sum + taken, 0));
    const decisions = entries.map(({ wish, planned, taken }) => {
      const more = Math.min(planned.workers - taken, spare);
      spare -= more;
      return this.#decideOne(wish, planned, taken + more, supply.startupSeconds, nowSeconds);
    });
    return Promise.all(decisions);
  }

  async #decideOne(
    wish: QueueCycle,
    planned: Planned,
    ready: number,
    hostSeconds: number,
    nowSeconds: number,
  ): Promise<QueueDemand> {
    const { name, scaling } = wish.queue.config;
    const own = ownPlaces(wish);
    let places = own;
    // A user's strategy may have effects or state, and must run only once a cycle.
    if (scaling.strategy !== "custom") {
      if (planned.shown?.of !== wish.queue) planned.shown = { of: wish.queue, queue: patient(wish.queue) };
      const observation = observationOf(wish, planned, ready, hostSeconds, nowSeconds);
      await this.#memory?.load(name, planned.scaler);
      const { decision } = await planned.scaler.decide(planned.shown.queue, observation);
      this.#memory?.save(name);
      places = reconcile({ workers: decision.targetWorkers, reason: decision.reason }, own, wish);
    }
    Object.assign(planned, { workers: places.workers, ready, hostSeconds });
    return { ...places, wish, ready: Math.min(ready, places.workers) };
  }
}

/** What a queue's own decision asks of the hosts. */
export function ownPlaces({ decision }: QueueCycle): Places {
  return { workers: neededOf(decision), reason: decision.reason };
}

/**
 * Puts a queue's ready places to work on its waiting jobs. Its own scaler would let those jobs wait until the last moment,
 * when no host can start in time, and a backlog beside unused places would then call for yet more hosts.
 */
export function usePlaces({ wish, ready }: QueueDemand): QueueCycle {
  const { decision, snapshot, workers, queue } = wish;
  const targetWorkers = Math.min(
    ready,
    workers.busy + Math.ceil(snapshot.startable / queue.config.workers.concurrency),
  );
  if (targetWorkers <= decision.targetWorkers || snapshot.startable === 0 || lastCutOf(decision)) return wish;
  const reason = `Using ${count(targetWorkers, "worker")} while jobs wait: the hosts have room, and another host is slow to start.`;
  const raised = amend(decision, { by: "hosts", targetWorkers, reason, limitingFactor: "strategy" });
  return { ...wish, decision: raised };
}

/** `eager` uses the room that is paid for, and asks for no more than the target needs. */
function patient(queue: QueueInForce): QueueInForce {
  const { config } = queue;
  if (config.scaling.strategy !== "eager") return queue;
  return { ...queue, config: { ...config, scaling: { ...config.scaling, strategy: "deadline" } } };
}

function reconcile(planned: Places, own: Places, { decision, metrics, queue }: QueueCycle): Places {
  // Policies run once, in the queue's own scaler. What they cut or add there holds for the hosts too.
  const { limitingFactor, steps, targetWorkers } = decision;
  if (limitingFactor === "policy" || limitingFactor === "cpu" || limitingFactor === "memory") {
    const isCut = targetWorkers < (steps[0]?.targetWorkers ?? 0);
    if (isCut ? own.workers < planned.workers : own.workers > planned.workers) return own;
  }
  // A count that is held for want of a reading keeps its hosts.
  if (steps.some(({ by }) => by === "hold") && own.workers > planned.workers) return own;
  // Jobs that workers beyond the plan have already finished left no backlog to show that those workers are needed.
  const load = (metrics.arrivalRate * metrics.jobSeconds.mean) / queue.config.workers.concurrency;
  const workers = Math.min(Math.floor(load), own.workers);
  return workers > planned.workers ? { ...own, workers } : planned;
}

function observationOf(
  wish: QueueCycle,
  planned: Planned,
  ready: number,
  hostSeconds: number,
  nowSeconds: number,
): Observation {
  const { workers, activity, snapshot, queue } = wish;
  const busy = Math.min(workers.busy, ready);
  const slots = workers.busy > ready ? (ready + workers.retiring) * queue.config.workers.concurrency : Infinity;
  const [runningAges, extra] = splitAt(workers.runningAges, slots);
  const starting = planned.workers - ready;
  const startupSeconds = hostSeconds + wish.metrics.startupSeconds;
  // A scaler goes by the start-ups that it is told of, so a new figure for the hosts is told as one.
  const started = Math.max(ready - planned.ready, Number(hostSeconds !== planned.hostSeconds));
  return {
    nowSeconds,
    snapshot: withWaiting(snapshot, extra),
    workers: { starting, idle: ready - busy, busy, retiring: workers.retiring, runningAges },
    activity: { ...activity, startupsSeconds: Array(Math.min(started, OLDEST_SAMPLE)).fill(startupSeconds) },
    resources: NO_LOAD,
    assumedStartupSeconds: startupSeconds,
  };
}

/** Jobs that run on workers beyond the plan would be waiting without them, so a host is not kept only because it is in use. */
function withWaiting(snapshot: QueueSnapshot, extra: AgeBand[]): QueueSnapshot {
  if (extra.length === 0 || snapshot.paused) return snapshot;
  const ages = extra.flatMap(({ ageSeconds, count }) => Array<number>(Math.min(count, OLDEST_SAMPLE)).fill(ageSeconds));
  const oldestWaitsSeconds = [...snapshot.oldestWaitsSeconds, ...ages].sort((a, b) => b - a).slice(0, OLDEST_SAMPLE);
  const startable = extra.reduce((sum, { count }) => sum + count, snapshot.startable);
  return { ...snapshot, startable, oldestWaitsSeconds };
}
