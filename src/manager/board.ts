import type { LiveView } from "../control/context.ts";
import { currentWorkers } from "../model/observation.ts";
import type { ClusterView, QueueCycle, QueueStatus } from "../model/status.ts";
import { CURRENT } from "../store/state.ts";
import type { Parts } from "./parts.ts";

const WRITE_INTERVAL_MS = 1000;
/** Figures that only creep, such as the cost of an idle worker, are brought up to date this often. */
const REFRESH_MS = 15_000;

/** The leader's view of the queues and hosts: in memory for its own routes, and in the store for everyone else's. */
export class Board {
  live: LiveView | undefined;
  readonly #parts: Parts;
  readonly #written = new Map<string, { gist: string; workerSeconds: number; atMs: number }>();
  #cluster = { gist: "", atMs: Number.NEGATIVE_INFINITY };
  #writtenStatuses: LiveView["statuses"] | undefined;
  #writing: Promise<void> | undefined;
  #writtenAtMs = Number.NEGATIVE_INFINITY;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  post(
    cycles: QueueCycle[],
    reviews: Pick<QueueStatus, "sla" | "figures">[],
    cluster: ClusterView,
    startFailures: Map<string, string>,
  ): void {
    const statuses = new Map<string, QueueStatus>();
    cycles.forEach(({ queue, workers, decision, metrics }, index) => {
      const review = reviews[index];
      const counts = { current: currentWorkers(workers) + workers.retiring, busy: workers.busy + workers.retiring };
      if (review)
        statuses.set(queue.config.name, {
          workers: { ...counts, target: decision.targetWorkers },
          decision,
          metrics,
          startFailure: startFailures.get(queue.config.name) ?? null,
          ...review,
        });
    });
    this.live = { statuses, cluster };
  }

  /** Writes what has changed, in the background, and at most once a second. */
  write(): void {
    const { clock, dryRun } = this.#parts;
    if (!this.live || dryRun || this.#writing || clock.elapsedMs() - this.#writtenAtMs < WRITE_INTERVAL_MS) return;
    this.#writtenAtMs = clock.elapsedMs();
    this.#writing = this.#write(this.live)
      // The loop reports a store that is down; all is written anew when it is back.
      .catch(() => this.#forgetWritten())
      .finally(() => {
        this.#writing = undefined;
      });
  }

  async idle(): Promise<void> {
    await this.#writing;
  }

  clear(): void {
    this.live = undefined;
    this.#forgetWritten();
  }

  #forgetWritten(): void {
    this.#written.clear();
    this.#writtenStatuses = undefined;
    this.#cluster = { gist: "", atMs: Number.NEGATIVE_INFINITY };
  }

  async #write({ statuses, cluster }: LiveView): Promise<void> {
    const { state, clock, config } = this.#parts;
    const atMs = clock.elapsedMs();
    const writes: Promise<unknown>[] = [];
    for (const [queue, status] of statuses === this.#writtenStatuses ? [] : statuses) {
      const gist = gistOf(status);
      const { workerSeconds } = status.figures.totals;
      const before = this.#written.get(queue);
      if (before?.gist === gist && (before.workerSeconds === workerSeconds || atMs - before.atMs < REFRESH_MS))
        continue;
      this.#written.set(queue, { gist, workerSeconds, atMs });
      writes.push(state.statuses.put(queue, status));
    }
    this.#writtenStatuses = statuses;
    await Promise.all(writes);

    const ttlMs = Math.max(config.cluster.leaseSeconds * 1000, 4 * WRITE_INTERVAL_MS);
    const gist = JSON.stringify({ ...cluster, hosts: cluster.hosts.map(({ capacity: _capacity, ...host }) => host) });
    if (gist === this.#cluster.gist && atMs - this.#cluster.atMs < ttlMs / 3) return;
    this.#cluster = { gist, atMs };
    await state.cluster.put(CURRENT, cluster, { ttlMs });
  }
}

/** What an operator would notice changing. */
function gistOf({ workers, decision, metrics, sla, figures, startFailure }: QueueStatus): string {
  const { started, completed, failed } = figures.totals;
  const rates = [metrics.arrivalRate, metrics.processingRate, metrics.failureRate].map((rate) => rate.toFixed(2));
  const depth = [metrics.depth.waiting, Math.round(metrics.depth.oldestWaitSeconds)];
  const counts = [workers.current, workers.busy, workers.target, started, completed, failed];
  return [...counts, ...rates, ...depth, figures.onTime, sla.severity, decision.reason, startFailure].join();
}
