/** @import { QueueView } from "../../../src/model/views.ts" */

/** @typedef {{label: string, tone: "bad" | "warn" | "note" | "ok" | "idle"}} Health */

const TONES = ["bad", "warn", "note", "ok", "idle"];
const FAILING_SHARE = 0.5;
const HELD_LABELS = { hold: "held", "rate-limit": "rate-limited", "max-active": "at max active" };

/** The one word that an operator looks for first. @param {QueueView} queue @returns {Health} */
export function healthOf({ sla, paused, metrics, decision, override, heldBy, jobs, workers, startFailure }) {
  if (startFailure && !paused) return { label: "cannot start", tone: "bad" };
  if (sla.breached)
    return sla.severity === "error" ? { label: "breach", tone: "bad" } : { label: "late", tone: "warn" };
  if (paused) return { label: "paused", tone: "note" };
  const hasWork = jobs.waiting + jobs.active > 0;
  if (hasWork && !decision) return { label: "unattended", tone: "warn" };
  // Jobs that fail at once leave the queue looking empty.
  if (metrics && metrics.failureRate >= FAILING_SHARE && (hasWork || metrics.processingRate > 0)) {
    return { label: "failing", tone: "warn" };
  }
  if (jobs.waiting > 0 && decision && decision.predictedPickupSeconds > sla.targetSeconds && !heldBy) {
    return { label: "at risk", tone: "warn" };
  }
  if (heldBy) return { label: HELD_LABELS[heldBy], tone: "note" };
  if (override) return { label: "override", tone: "note" };
  return hasWork || workers.current > 0 ? { label: "ok", tone: "ok" } : { label: "idle", tone: "idle" };
}

/** @param {QueueView} queue */
export const isInTrouble = (queue) => ["bad", "warn"].includes(healthOf(queue).tone);

const byName = new Intl.Collator("en", { numeric: true }).compare;

/** Calm queues go by name alone, so that a row does not move each time a job comes or goes. @param {QueueView[]} queues */
export function troubleFirst(queues) {
  const rankOf = (/** @type {QueueView} */ queue) => {
    const rank = TONES.indexOf(healthOf(queue).tone);
    if (rank < TONES.indexOf("ok")) return rank;
    return TONES.length + (queue.jobs.failed > 0 ? 0 : 1);
  };
  return queues.toSorted((a, b) => rankOf(a) - rankOf(b) || byName(a.name, b.name));
}
