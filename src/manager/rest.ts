import type { Host } from "../cluster/report.ts";
import type { QueueInForce } from "../model/queue.ts";
import type { QueueCycle } from "../model/status.ts";
import type { Inventory } from "./inventory.ts";
import type { Parts } from "./parts.ts";

const LONGEST_REST_MS = 30_000;

/**
 * Spares an idle manager from deciding on zero workers again and again. While every queue is empty and has no worker, and
 * no code of the user's takes part in decisions or listens to them, the next one can only be the same: a job that arrives
 * nudges the loop, and an operator's change shows in the queues in force.
 */
export class Rest {
  readonly #parts: Parts;
  readonly #inventory: Inventory;
  #since: { atMs: number; queues: QueueInForce[] } | undefined;

  constructor(parts: Parts, inventory: Inventory) {
    this.#parts = parts;
    this.#inventory = inventory;
  }

  get hasBegun(): boolean {
    return this.#since !== undefined;
  }

  /** Call it after each decision. */
  consider(cycles: QueueCycle[], hosts: Host[]): void {
    const { config, clock, dryRun } = this.#parts;
    const { queues, offer } = this.#inventory;
    const isAlone = !dryRun && hosts.length === 1 && offer.runs.length === cycles.length;
    const isPlain = config.policies.length === 0 && config.log.level !== "trace";
    const mayRest =
      isAlone &&
      isPlain &&
      cycles.every(isStill) &&
      [...queues.values()].every((queue) => !queue.strategy && queue.policies.length === 0);
    this.#since = mayRest ? { atMs: clock.elapsedMs(), queues: cycles.map(({ queue }) => queue) } : undefined;
  }

  holds(queues: QueueInForce[], hosts: Host[]): boolean {
    const { clock, events } = this.#parts;
    const since = this.#since;
    if (!since || hosts.length > 1 || clock.elapsedMs() - since.atMs >= LONGEST_REST_MS) return false;
    const isSame =
      queues.length === since.queues.length && queues.every((queue, index) => queue === since.queues[index]);
    return isSame && !events.isHeard("ScalingDecisionMade");
  }

  end(): void {
    this.#since = undefined;
  }
}

function isStill({ decision, snapshot, workers, metrics }: QueueCycle): boolean {
  const threads = workers.starting + workers.idle + workers.busy + workers.retiring;
  const isEmpty = Object.values(snapshot.sources).every(({ jobs }) => jobs.waiting + jobs.active === 0);
  return isEmpty && decision.targetWorkers + threads + metrics.arrivalRate + metrics.processingRate === 0;
}
