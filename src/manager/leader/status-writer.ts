import type { Host } from "../../cluster/report.ts";
import type { LiveView } from "../../control/context.ts";
import type { Review } from "../../events/review.ts";
import { backlogOf, currentWorkers, type QueueSnapshot } from "../../model/observation.ts";
import type { QueueCycle, QueueStatus } from "../../model/status.ts";
import { CURRENT, sharedState } from "../../store/state.ts";
import type { HostContext } from "../context.ts";

const WRITE_INTERVAL_MS = 1000;
/** Figures that only creep, such as the cost of an idle worker, are brought up to date this often. */
const REFRESH_MS = 15_000;

export function statusesOf(cycles: QueueCycle[], reviews: Review[], hosts: Host[]): LiveView["statuses"] {
  const startFailures = new Map(hosts.flatMap(({ unable }) => unable));
  const statuses = new Map<string, QueueStatus>();
  cycles.forEach(({ queue: { config }, workers, decision, metrics, troubles, asRead }, index) => {
    const review = reviews[index];
    if (!review) return;
    const { retiring, busy } = workers;
    const current = currentWorkers(workers) + retiring;
    const counts = { current, busy: busy + retiring, target: decision.targetWorkers };
    const startFailure = startFailures.get(config.name) ?? null;
    const observed = { troubles, asRead: asRead && briefOf(asRead) };
    statuses.set(config.name, { workers: counts, decision, metrics, startFailure, ...review, ...observed });
  });
  return statuses;
}

function briefOf(snapshot: QueueSnapshot): QueueSnapshot {
  const { sources, paused, heldBy, arrivals } = snapshot;
  const { jobs, oldestWaitsSeconds } = backlogOf(snapshot);
  return { sources, paused, heldBy, arrivals, startable: jobs, oldestWaitsSeconds: oldestWaitsSeconds.slice(0, 1) };
}

/** Copies the leader's view of the queues and hosts to the store, where other hosts and operators' processes read it. */
export function createStatusWriter({ config, store, clock }: HostContext) {
  const state = sharedState(store.control);
  const ttlMs = Math.max(config.cluster.leaseSeconds * 1000, 4 * WRITE_INTERVAL_MS);
  /** By queue: what the store has. */
  const written = new Map<string, { status: QueueStatus; fingerprint: string; atMs: number }>();
  let writtenCluster: { fingerprint: string; atMs: number } | undefined;
  let writing: Promise<void> | undefined;
  let nextWriteMs = Number.NEGATIVE_INFINITY;

  /** Writes what has changed, in the background, and at most once a second. */
  function write(view: LiveView): void {
    const atMs = clock.elapsedMs();
    if (writing || atMs < nextWriteMs) return;
    nextWriteMs = atMs + WRITE_INTERVAL_MS;
    writing = writeChanges(view, atMs)
      // The loop reports a store that is down, and what was not written is tried again.
      .catch(() => {})
      .finally(() => {
        writing = undefined;
      });
  }

  async function writeChanges({ statuses, cluster }: LiveView, atMs: number): Promise<void> {
    const writes: Promise<unknown>[] = [];
    for (const [queue, status] of statuses) {
      const before = written.get(queue);
      if (before?.status === status) continue;
      const fingerprint = fingerprintOf(status);
      const hasCrept = before?.status.figures.totals.workerSeconds !== status.figures.totals.workerSeconds;
      if (before?.fingerprint === fingerprint && (!hasCrept || atMs - before.atMs < REFRESH_MS)) {
        // The next comparison with this status is then quick.
        if (!hasCrept) before.status = status;
        continue;
      }
      writes.push(state.statuses.put(queue, status).then(() => written.set(queue, { status, fingerprint, atMs })));
    }
    await Promise.all(writes);

    const fingerprint = JSON.stringify({
      ...cluster,
      hosts: cluster.hosts.map(({ capacity: _capacity, ...host }) => host),
    });
    if (fingerprint === writtenCluster?.fingerprint && atMs - writtenCluster.atMs < ttlMs / 3) return;
    await state.cluster.put(CURRENT, cluster, { ttlMs });
    writtenCluster = { fingerprint, atMs };
  }

  return { write, idle: () => writing };
}

/** What an operator would notice changing. */
function fingerprintOf(status: QueueStatus): string {
  const { workers, decision, metrics, sla, figures, startFailure, troubles, asRead } = status;
  const { started, completed, failed } = figures.totals;
  const rates = [metrics.arrivalRate, metrics.processingRate, metrics.failureRate].map((rate) => rate.toFixed(2));
  const depth = [metrics.depth.waiting, Math.round(metrics.depth.oldestWaitSeconds)];
  const counts = [workers.current, workers.busy, workers.target, started, completed, failed];
  const observed = troubles && JSON.stringify([troubles, asRead?.sources]);
  return [...counts, ...rates, ...depth, figures.onTime, sla.severity, decision.reason, startFailure, observed].join();
}
