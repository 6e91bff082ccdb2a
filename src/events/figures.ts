import type { QueueCycle, QueueFigures } from "../model/status.ts";

const SLICES = 30;

export type Totals = QueueFigures["totals"];

export function emptyTotals(): Totals {
  return {
    started: 0,
    startedOnTime: 0,
    completed: 0,
    failed: 0,
    workerSeconds: 0,
    busySeconds: 0,
    breachSeconds: 0,
    reversals: 0,
    cost: 0,
  };
}

const SUMS = [
  "started",
  "startedOnTime",
  "workerSeconds",
  "busySeconds",
  "reversals",
  "startups",
  "startupSeconds",
] as const;
type Sums = Record<(typeof SUMS)[number], number>;

function emptySums(): Sums {
  return {
    started: 0,
    startedOnTime: 0,
    workerSeconds: 0,
    busySeconds: 0,
    reversals: 0,
    startups: 0,
    startupSeconds: 0,
  };
}

/** One queue's figures. The window moves in slices, so its memory and work do not depend on the loop's interval. */
export class Tally {
  readonly totals: Totals;
  readonly #slices: { startMs: number; sums: Sums }[] = [];
  #window = emptySums();
  #lastTarget: number | undefined;
  #lastDirection = 0;

  constructor(totals: Totals) {
    this.totals = { ...totals };
  }

  /** Jobs started within the window. */
  get samples(): number {
    return this.#window.started;
  }

  add({ queue, activity, decision }: QueueCycle, elapsedMs: number, costPerWorkerHour: number): void {
    const reversals = this.#reverses(decision.targetWorkers) ? 1 : 0;
    for (const sums of [this.#slide(elapsedMs, queue.config.sla.windowSeconds * 1000), this.#window]) {
      addShared(sums, activity, reversals);
      sums.startups += activity.startupsSeconds.length;
      for (const seconds of activity.startupsSeconds) sums.startupSeconds += seconds;
    }
    addShared(this.totals, activity, reversals);
    this.totals.completed += activity.completed;
    this.totals.failed += activity.failed;
    this.totals.cost += (activity.workerSeconds / 3600) * costPerWorkerHour;
  }

  figures(): QueueFigures {
    const window = this.#window;
    return {
      onTime: ratio(window.startedOnTime, window.started),
      utilization: ratio(Math.min(window.busySeconds, window.workerSeconds), window.workerSeconds),
      scalingDelaySeconds: ratio(window.startupSeconds, window.startups),
      reversals: window.reversals,
      totals: { ...this.totals },
      costPerJob: ratio(this.totals.cost, this.totals.completed),
    };
  }

  #reverses(target: number): boolean {
    const direction = Math.sign(target - (this.#lastTarget ?? target));
    const reverses = direction * this.#lastDirection < 0;
    this.#lastTarget = target;
    this.#lastDirection = direction || this.#lastDirection;
    return reverses;
  }

  /** The slice that takes this moment. */
  #slide(elapsedMs: number, windowMs: number): Sums {
    const newest = this.#slices.at(-1);
    if (newest && elapsedMs - newest.startMs < windowMs / SLICES) return newest.sums;
    const sums = emptySums();
    this.#slices.push({ startMs: elapsedMs, sums });
    const firstKept = this.#slices.findIndex((slice) => elapsedMs - slice.startMs < windowMs);
    this.#slices.splice(0, firstKept);
    // Summed afresh: subtracting what leaves would let rounding errors gather.
    this.#window = emptySums();
    for (const slice of this.#slices) for (const key of SUMS) this.#window[key] += slice.sums[key];
    return sums;
  }
}

function addShared(sums: Sums | Totals, activity: QueueCycle["activity"], reversals: number): void {
  sums.started += activity.started;
  sums.startedOnTime += activity.startedOnTime;
  sums.workerSeconds += activity.workerSeconds;
  sums.busySeconds += activity.busySeconds;
  sums.reversals += reversals;
}

function ratio(part: number, whole: number): number | null {
  return whole > 0 ? part / whole : null;
}
