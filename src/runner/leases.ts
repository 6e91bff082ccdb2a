import type { ClaimedJob } from "../store/ports.ts";
import { Alarm } from "../util/alarm.ts";
import { OrderedSet } from "../util/ordered-set.ts";
import type { QueueContext } from "./attempt.ts";

const RENEWALS_PER_LEASE = 3;

interface LeasesOptions extends QueueContext {
  /** The lease is lost, or an operator has cancelled the job. */
  onTaken(job: ClaimedJob, verdict: "lost" | "cancelled"): void;
}

/** Keeps the leases of claimed jobs alive, from the main thread, until they are settled. */
export class Leases {
  readonly #held = new OrderedSet<ClaimedJob>();
  readonly #options: LeasesOptions;
  readonly #alarm: Alarm;
  /** On the store's clock. */
  #renewedAtMs = 0;

  constructor(options: LeasesOptions) {
    this.#options = options;
    this.#alarm = new Alarm(options.clock, () => this.refresh());
  }

  get #intervalMs(): number {
    return (this.#options.config().jobs.leaseSeconds * 1000) / RENEWALS_PER_LEASE;
  }

  hold(jobs: readonly ClaimedJob[]): void {
    if (this.#held.size === 0) this.#renewedAtMs = this.#options.store.nowMs();
    this.#held.addAll(jobs);
    this.#alarm.within(this.#intervalMs);
  }

  drop(job: ClaimedJob): void {
    this.#held.delete(job);
  }

  /** A renewal is late, as it is after the process was suspended or the clock jumped. */
  get isOverdue(): boolean {
    return this.#held.size > 0 && this.#options.store.nowMs() - this.#renewedAtMs > 1.5 * this.#intervalMs;
  }

  /** Renews now, and ignores an outage: the jobs run on, and the store judges their leases when they are settled. */
  refresh(): void {
    this.renew().catch(() => {});
  }

  /** Rejects if the store does, so that a cycle does not go on to recover the very leases that it failed to renew. */
  async renew(): Promise<void> {
    if (this.#held.size === 0) return;
    const { store, config, onTaken } = this.#options;
    const jobs = this.#held.toArray();
    const askedAtMs = store.nowMs();
    this.#alarm.within(this.#intervalMs);
    try {
      const verdicts = await store.jobs.renew(jobs, config().jobs.leaseSeconds);
      this.#renewedAtMs = askedAtMs;
      jobs.forEach((job, index) => {
        const verdict = verdicts[index] ?? "held";
        if (verdict !== "held" && this.#held.has(job)) onTaken(job, verdict);
      });
    } catch (error) {
      this.#alarm.within(Math.min(this.#intervalMs / 2, 1000));
      throw error;
    }
  }

  close(): void {
    this.#held.clear();
    this.#alarm.clear();
  }
}
