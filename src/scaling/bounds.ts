import type { QueueSnapshot } from "../model/observation.ts";
import type { Origin, QueueInForce } from "../model/queue.ts";
import type { ScalingDecision } from "../model/scaling.ts";
import { count } from "../util/text.ts";
import { amend } from "./decision.ts";

const SET_BY: Partial<Record<Origin, string>> = {
  dev: ", set by `millrace dev`",
  override: ", set by an override",
  schedule: ", set by a schedule",
  settings: ", set in the queue's settings",
};

/** The queue's own bounds, strongest first: a pause, the maximum, the minimum, and one worker while jobs wait. */
export function applyBounds(decision: ScalingDecision, queue: QueueInForce, snapshot: QueueSnapshot): ScalingDecision {
  if (snapshot.paused) {
    return amend(decision, { by: "pause", targetWorkers: 0, reason: "The queue is paused.", limitingFactor: "paused" });
  }
  const { min, max } = queue.config.workers;
  const wanted = decision.targetWorkers;
  const needsOne = wanted === 0 && snapshot.startable > 0;
  if (wanted > max || (needsOne && max === 0)) {
    return toBound(
      decision,
      queue,
      "max",
      `Held at the maximum of ${count(max, "worker")}`,
      `${Math.max(1, wanted)} wanted`,
    );
  }
  if (wanted < min)
    return toBound(decision, queue, "min", `Kept at the minimum of ${count(min, "worker")}`, `${wanted} needed`);
  if (!needsOne) return decision;
  const reason = "A queue with waiting jobs gets at least one worker.";
  return amend(decision, { by: "bounds", targetWorkers: 1, reason, limitingFactor: "config" });
}

function toBound(
  decision: ScalingDecision,
  queue: QueueInForce,
  bound: "min" | "max",
  held: string,
  wanted: string,
): ScalingDecision {
  const origin = queue.origins[`workers.${bound}`] ?? "default";
  return amend(decision, {
    by: "bounds",
    targetWorkers: queue.config.workers[bound],
    reason: `${held}${SET_BY[origin] ?? ""}; ${wanted}.`,
    limitingFactor: origin === "override" ? "override" : "config",
  });
}
