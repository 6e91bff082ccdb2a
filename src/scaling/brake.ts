import type { ScalingContext, ScalingDecision } from "../model/scaling.ts";
import { amend } from "./decision.ts";
import type { Outcomes } from "./signals/outcomes.ts";

const ENGAGE_AT_RATE = 0.5;
const RELEASE_AT_RATE = 0.25;
/** Five failures in a row come to a little over this, as the older ones fade. */
const ENGAGE_AT_FAILURES = 4.5;
const RELEASE_AT_STREAK = 5;

/**
 * Stops scale-up while most attempts fail, since more workers would only use up the backlog's tries faster. The workers
 * that remain are the probe. If they give no news for a whole target, as when they hang, one more is let through.
 */
export class FailureBrake {
  /** When it engaged or last let a probe through; undefined while it is off. */
  #probedAtSeconds: number | undefined;

  apply(decision: ScalingDecision, context: ScalingContext, outcomes: Outcomes): ScalingDecision {
    const { nowSeconds, currentWorkers, queue } = context;
    this.#update(nowSeconds, outcomes);
    if (this.#probedAtSeconds === undefined || decision.targetWorkers <= Math.max(1, currentWorkers)) return decision;
    const silentSeconds = nowSeconds - Math.max(this.#probedAtSeconds, outcomes.latestAtSeconds);
    const probes = currentWorkers === 0 || silentSeconds >= queue.sla.targetSeconds;
    if (probes) this.#probedAtSeconds = nowSeconds;
    const failing = `The failure rate is ${Math.round(outcomes.failureRate * 100)}%`;
    return amend(decision, {
      by: "failure-brake",
      targetWorkers: currentWorkers + (probes ? 1 : 0),
      reason: `${failing}: ${probes ? "adding only one worker, as a probe" : "not scaling up until jobs succeed again"}.`,
      limitingFactor: "policy",
    });
  }

  #update(nowSeconds: number, outcomes: Outcomes): void {
    if (this.#probedAtSeconds === undefined) {
      const isFailing = outcomes.failed >= ENGAGE_AT_FAILURES && outcomes.failureRate >= ENGAGE_AT_RATE;
      if (isFailing && outcomes.streak < RELEASE_AT_STREAK) this.#probedAtSeconds = nowSeconds;
    } else if (outcomes.streak >= RELEASE_AT_STREAK || outcomes.failureRate < RELEASE_AT_RATE) {
      this.#probedAtSeconds = undefined;
    }
  }
}
