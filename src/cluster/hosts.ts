import { currentWorkers } from "../model/observation.ts";
import type { Catalog, ClusterView } from "../model/status.ts";
import type { Room } from "../scaling/allocate.ts";
import { type Host, isUnable, type Offer } from "./report.ts";
import type { Seat, Shares, SpotRules } from "./shares.ts";

const UNLIMITED = Number.POSITIVE_INFINITY;
const runSets = new WeakMap<Offer, Set<string>>();

function capacityOf(host: Host): number {
  return Math.min(host.capacity.maxWorkers ?? UNLIMITED, host.maxWorkers ?? UNLIMITED);
}

/** An idle worker, such as one that a minimum keeps, uses no CPU, and so is no reason for another host. */
function capacityWithIdle(host: Host): number {
  const idle =
    host.capacity.limitedBy === "cpu" ? host.census.reduce((sum, [, each]) => sum + each.idle + each.starting, 0) : 0;
  return Math.min(capacityOf(host) + idle, host.maxWorkers ?? UNLIMITED);
}

export function seatOf(host: Host): Seat {
  const runs = runSets.get(host.offer) ?? new Set(host.offer.runs);
  runSets.set(host.offer, runs);
  return {
    id: host.id,
    kind: host.kind,
    capacity: capacityOf(host),
    maxWorkers: host.draining ? 0 : (host.maxWorkers ?? UNLIMITED),
    runs: (queue) => runs.has(queue),
    isUnable: (queue) => isUnable(host, queue),
  };
}

/** How many workers the hosts can hold between them. */
export function roomOn(hosts: readonly Host[], rules: SpotRules, maxWorkers = UNLIMITED): Room {
  const serving = hosts.filter((host) => !host.draining);
  const total = (amountOf: (host: Host) => number) => {
    const ofKind = (kind: Host["kind"]) =>
      serving.reduce((sum, host) => sum + (host.kind === kind ? amountOf(host) : 0), 0);
    return ofKind("on-demand") + Math.min(ofKind("spot"), rules.maxSpotWorkers ?? UNLIMITED);
  };
  const orNull = (amount: number) => (amount === UNLIMITED ? null : amount);
  const limited = serving.find((host) => host.capacity.maxWorkers === capacityOf(host));
  return {
    maxWorkers: orNull(
      Math.min(
        maxWorkers,
        total((host) => host.maxWorkers ?? UNLIMITED),
      ),
    ),
    capacity: orNull(total(capacityOf)),
    limitedBy: limited?.capacity.limitedBy ?? null,
  };
}

/** Where the workers are now, for a leader that has no plan of its own to start from. */
export function sharesFromCensus(hosts: readonly Host[]): Shares {
  return new Map(
    hosts.map(({ id, census }) => [id, new Map(census.map(([queue, each]) => [queue, currentWorkers(each)]))]),
  );
}

/** What any host knows. Where two differ, the first wins, so that a queue or handler that a deploy adds works at once. */
export function mergeCatalogs(first: Catalog, others: readonly Catalog[]): Catalog {
  const all = [first, ...others];
  const unique = <T>(items: T[], keysOf: (item: T) => string[]) => {
    const taken = new Set<string>();
    return items.filter((item) => {
      if (keysOf(item).some((key) => taken.has(key))) return false;
      for (const key of keysOf(item)) taken.add(key);
      return true;
    });
  };
  const described = all.flatMap(({ handlers }) => (handlers ? [handlers] : []));
  return {
    ...first,
    queues: unique(
      all.flatMap(({ queues }) => queues),
      ({ config }) => [config.name, ...config.sources],
    ),
    handlers: described.length === 0 ? null : unique(described.flat(), ({ name }) => [name]),
    acceptsAnyName: all.some(({ acceptsAnyName }) => acceptsAnyName),
  };
}

/** `desiredHosts` is how many hosts of today's average capacity the wanted workers need, and at least one, to lead. */
export function viewOf(leader: string, hosts: readonly Host[], desiredWorkers: number): ClusterView {
  const capacities = hosts.map(capacityWithIdle);
  const averageCapacity = Math.max(1, capacities.reduce((sum, capacity) => sum + capacity, 0) / hosts.length);
  return {
    leader,
    hosts: hosts.map(({ id, hostname, pid, kind, startedAt, draining, capacity, census }) => {
      const counts = census
        .map(([queue, each]) => [queue, currentWorkers(each)] as const)
        .filter(([, count]) => count > 0);
      return { id, hostname, pid, kind, startedAt, draining, capacity, workers: Object.fromEntries(counts) };
    }),
    desiredHosts: Math.max(1, Math.ceil(desiredWorkers / averageCapacity)),
    desiredWorkers,
  };
}
