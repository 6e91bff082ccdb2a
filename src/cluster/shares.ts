import type { HostKind } from "../model/status.ts";

export interface Seat {
  id: string;
  kind: HostKind;
  /** What CPU and memory allow. Minimums may go past it. */
  capacity: number;
  /** Nothing goes past this. */
  maxWorkers: number;
  runs(queue: string): boolean;
  /** Its workers for this queue cannot start, so it is the last choice. */
  isUnable(queue: string): boolean;
}

export interface SpotRules {
  maxSpotWorkers?: number;
  minOnDemandWorkers: number;
}

/** Workers by host, then by queue. */
export type Shares = Map<string, Map<string, number>>;

interface Place extends Seat {
  workers: Map<string, number>;
  load: number;
}

/**
 * Shares each queue's total among the hosts. It starts from where workers already are, and moves one only to relieve a host
 * that is over its capacity or to obey the spot rules. What no host can take is left out.
 */
export function shareOut(
  totals: Map<string, number>,
  seats: readonly Seat[],
  previous: Shares,
  rules: SpotRules,
): Shares {
  const board = new Board(seats, totals, previous, rules);
  for (const [queue, total] of totals) {
    while (board.placed(queue) > total) board.removeOne(queue);
  }
  // Round by round, so that where room runs out no queue has taken it all.
  let short = [...totals].filter(([queue, total]) => board.placed(queue) < total);
  while (short.length > 0) short = short.filter(([queue, total]) => board.addOne(queue) && board.placed(queue) < total);
  board.rebalance();
  return new Map(board.places.map(({ id, workers }) => [id, workers]));
}

class Board {
  readonly places: Place[];
  readonly #placed = new Map<string, number>();
  readonly #byKind = { spot: 0, "on-demand": 0 };
  readonly #maxSpot: number;
  /** The most that spot hosts should have, leaving `minOnDemandWorkers` to the others. */
  readonly #spotGoal: number;

  constructor(seats: readonly Seat[], totals: Map<string, number>, previous: Shares, rules: SpotRules) {
    const wanted = [...totals.values()].reduce((sum, total) => sum + total, 0);
    this.#maxSpot = rules.maxSpotWorkers ?? Number.POSITIVE_INFINITY;
    this.#spotGoal = Math.min(this.#maxSpot, Math.max(0, wanted - rules.minOnDemandWorkers));
    this.places = seats.map((seat) => ({ ...seat, workers: new Map(), load: 0 }));
    for (const place of this.places) {
      for (const [queue, workers] of previous.get(place.id) ?? []) {
        if (totals.has(queue) && place.runs(queue))
          this.#change(place, queue, Math.min(workers, this.#hardRoom(place)));
      }
    }
  }

  placed(queue: string): number {
    return this.#placed.get(queue) ?? 0;
  }

  removeOne(queue: string): void {
    const holders = this.places.filter((place) => place.workers.has(queue));
    const worst = best(holders, (place) => -this.#rank(place, queue, 0) - fullness(place));
    if (worst) this.#change(worst, queue, -1);
  }

  addOne(queue: string): boolean {
    const place = this.#bestFor(queue);
    if (place) this.#change(place, queue, 1);
    return place !== undefined;
  }

  /** Moves a worker only to a host of a strictly better rank: evening out the load is never worth a restart. */
  rebalance(): void {
    for (const from of this.places) {
      for (const queue of [...from.workers.keys()]) {
        while (from.workers.has(queue) && this.#mayDoBetter(from, queue)) {
          this.#change(from, queue, -1);
          const to = this.#bestFor(queue);
          const isBetter = to !== undefined && this.#rank(to, queue, 1) < this.#rank(from, queue, 1);
          this.#change(isBetter ? to : from, queue, 1);
          if (!isBetter) break;
        }
      }
    }
  }

  /** A quick test that spares a search of all hosts for each worker that is fine where it is. */
  #mayDoBetter(place: Place, queue: string): boolean {
    const rank = this.#rank(place, queue, 0);
    if (rank !== RANK.dearer) return rank > 0;
    return this.places.some((other) => other.kind === "spot" && other.load < other.capacity);
  }

  #bestFor(queue: string): Place | undefined {
    const open = this.places.filter((place) => this.#hardRoom(place) > 0 && place.runs(queue));
    return best(open, (place) => this.#rank(place, queue, 1) + fullness(place));
  }

  /** How bad it is to have a worker here, with `extra` more than now. */
  #rank(place: Place, queue: string, extra: 0 | 1): number {
    const spotWorkers = this.#byKind.spot;
    const kind =
      place.kind === "spot"
        ? spotWorkers + extra > this.#spotGoal && RANK.belowOnDemandMinimum
        : spotWorkers < this.#spotGoal && RANK.dearer;
    return (
      (kind || 0) +
      (place.load + extra > place.capacity ? RANK.overCapacity : 0) +
      (place.isUnable(queue) ? RANK.unable : 0)
    );
  }

  #hardRoom(place: Place): number {
    const spotRoom = place.kind === "spot" ? this.#maxSpot - this.#byKind.spot : Number.POSITIVE_INFINITY;
    return Math.max(0, Math.min(place.maxWorkers - place.load, spotRoom));
  }

  #change(place: Place, queue: string, workers: number): void {
    const now = (place.workers.get(queue) ?? 0) + workers;
    if (now > 0) place.workers.set(queue, now);
    else place.workers.delete(queue);
    place.load += workers;
    this.#byKind[place.kind] += workers;
    this.#placed.set(queue, this.placed(queue) + workers);
  }
}

/** Each outweighs all before it. */
const RANK = { dearer: 1, overCapacity: 2, belowOnDemandMinimum: 4, unable: 8 };

/** Below 1, so that it only breaks ties of rank. */
function fullness({ load, capacity }: Place): number {
  return load / (load + 1 + Math.min(capacity, 1e6));
}

function best<T>(candidates: readonly T[], costOf: (candidate: T) => number): T | undefined {
  let cheapest: T | undefined;
  let least = Number.POSITIVE_INFINITY;
  for (const candidate of candidates) {
    const cost = costOf(candidate);
    if (cost < least) [cheapest, least] = [candidate, cost];
  }
  return cheapest;
}
