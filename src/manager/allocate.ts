import { roomOn, seatOf } from "../cluster/hosts.ts";
import type { Plan } from "../cluster/leadership.ts";
import type { Host } from "../cluster/report.ts";
import { type Shares, shareOut } from "../cluster/shares.ts";
import type { Config } from "../config/resolve.ts";
import type { QueueCycle } from "../model/status.ts";
import type { Allocator } from "../scaling/allocate.ts";
import { amend } from "../scaling/decision.ts";

/** A job that has waited this long beside an idle worker may have been missed. */
const STARVED_SECONDS = 0.5;

export interface Allocation {
  /** With their final decisions. */
  cycles: QueueCycle[];
  shares: Shares;
  plan: Plan;
}

export interface Ground {
  config: Config;
  allocator: Allocator;
  hosts: Host[];
  previous: Shares;
  nowSeconds: number;
}

/** Fits what the queues want into what the hosts have, and says which host runs what. */
export function allocate(wishes: QueueCycle[], { config, allocator, hosts, previous, nowSeconds }: Ground): Allocation {
  const seats = hosts.map(seatOf);
  const isRun = (name: string) => seats.some((seat) => seat.maxWorkers > 0 && seat.runs(name));
  const ours = wishes.filter(({ queue }) => !queue.config.observe && isRun(queue.config.name));
  const fitted = allocator.allocate(ours, roomOn(hosts, config.cluster, config.limits.maxWorkers), nowSeconds);
  const decisions = new Map(ours.map((wish, index) => [wish.queue.config.name, fitted[index] ?? wish.decision]));
  const totals = new Map([...decisions].map(([name, decision]) => [name, decision.targetWorkers]));
  const shares = shareOut(totals, seats, previous, config.cluster);

  const placed = new Map<string, number>();
  for (const share of shares.values())
    for (const [name, workers] of share) placed.set(name, (placed.get(name) ?? 0) + workers);
  const cycles = wishes.map((wish) => {
    const { name, observe } = wish.queue.config;
    const decision = decisions.get(name) ?? wish.decision;
    const targetWorkers = placed.get(name) ?? 0;
    if (observe || targetWorkers === decision.targetWorkers) return { ...wish, decision };
    const reason = decisions.has(name)
      ? `The hosts that run this queue have room for ${targetWorkers} of the ${decision.targetWorkers} wanted.`
      : "No host runs this queue.";
    return { ...wish, decision: amend(decision, { by: "cluster", targetWorkers, reason, limitingFactor: "cluster" }) };
  });
  const starved = ours
    .filter(({ workers, snapshot }) => workers.idle > 0 && (snapshot.oldestWaitsSeconds[0] ?? 0) >= STARVED_SECONDS)
    .map(({ queue }) => queue.config.name);
  return { cycles, shares, plan: { shares: [...shares].map(([host, share]) => [host, [...share]]), starved } };
}
