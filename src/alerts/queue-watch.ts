import { isAtRisk } from "../events/breach.ts";
import type { AlertType } from "../model/alert.ts";
import { demandOf } from "../model/scaling.ts";
import type { QueueCycle, SlaState } from "../model/status.ts";
import type { Incident } from "./incidents.ts";
import type { Heading } from "./routing.ts";
import { StormGauge } from "./storm.ts";
import { breachWords, type RiskType, recoveryWords, riskWords, stormWords, type Words } from "./wording.ts";

const NEAR_TARGET_SHARE = 0.9;
/** A prediction counts once it has held for this share of the target: one noisy cycle is no news. */
const PREDICTION_SHARE = 0.1;
const AT_MAXIMUM_SECONDS = 60;
/** The least that a relapse must last to pass the cooldown. */
const RELAPSE_SECONDS = 5;
/** How long an error still explains a trouble. */
const ERROR_RELEVANT_MS = 60_000;

/** Something that is wrong with a queue now. */
export interface Trouble extends Heading {
  /** Troubles with one key are one incident. */
  key: string;
  /** The same for as long as it lasts unbroken. */
  sinceMs: number;
  /** It has lasted so long that "recovered" must not stay the last word. */
  urgent: boolean;
  words(): Words;
}

/** Follows one queue from cycle to cycle, and says which troubles it has and which are over. */
export class QueueWatch {
  readonly #cooldownMs: number;
  readonly #startedAtMs: number;
  readonly #storm: StormGauge;
  #cycle: QueueCycle;
  #breach: { sinceMs: number; seenAtMs: number; isOver: boolean } | undefined;
  #predictedSinceMs: number | undefined;
  #cappedSinceMs: number | undefined;
  #risk: { sinceMs: number; seenAtMs: number } | undefined;
  seenAtMs: number;
  startError: { text: string; atMs: number } | undefined;
  jobError: { text: string; atMs: number } | undefined;

  constructor(cycle: QueueCycle, cooldownMs: number, nowMs: number) {
    this.#cycle = cycle;
    this.#cooldownMs = cooldownMs;
    this.#startedAtMs = nowMs;
    this.seenAtMs = nowMs;
    this.#storm = new StormGauge(nowMs);
  }

  update(cycle: QueueCycle, sla: SlaState, nowMs: number): Trouble[] {
    this.#cycle = cycle;
    this.seenAtMs = nowMs;
    const troubles = [this.#breachTrouble(sla, nowMs), this.#stormTrouble(nowMs), this.#riskTrouble(nowMs)];
    return troubles.filter((trouble) => trouble !== undefined);
  }

  /** What to say of an incident whose trouble is absent in this cycle, or undefined while it is too soon. */
  ending(incident: Incident, nowMs: number): Words | undefined {
    const { name } = this.#cycle.queue.config;
    const isCalm = (seenAtMs = this.#startedAtMs) => nowMs - seenAtMs >= this.#cooldownMs;
    if (incident.type === "SlaBreached") {
      const breach = this.#breach;
      const wasBrief = !breach || breach.seenAtMs - breach.sinceMs < this.#cooldownMs;
      if (!incident.flapping || !wasBrief) return recoveryWords(this.#cycle, (nowMs - incident.sinceMs) / 1000);
      if (!isCalm(breach?.seenAtMs)) return undefined;
      return recoveryWords(this.#cycle, ((breach?.seenAtMs ?? this.#startedAtMs) - incident.sinceMs) / 1000);
    }
    if (incident.type === "FailureStorm") {
      const evidence = this.#storm.ending(nowMs);
      if (!evidence || (incident.flapping && !isCalm(incident.sinceMs))) return undefined;
      return { summary: `The failure storm of queue ${name} is over: ${evidence}` };
    }
    return isCalm(this.#risk?.seenAtMs) ? { summary: `The early warning for queue ${name} has passed` } : undefined;
  }

  #breachTrouble(sla: SlaState, nowMs: number): Trouble | undefined {
    if (!sla.breached) {
      if (this.#breach) this.#breach.isOver = true;
      return undefined;
    }
    const ongoingSinceMs = this.#breach && !this.#breach.isOver ? this.#breach.sinceMs : nowMs;
    const sinceMs = sla.since === null ? ongoingSinceMs : Date.parse(sla.since);
    this.#breach = { sinceMs, seenAtMs: nowMs, isOver: false };
    const [cycle, startError] = [this.#cycle, recent(this.startError, nowMs)];
    return {
      ...this.#heading("breach", "SlaBreached", sinceMs, nowMs),
      severity: sla.severity ?? "warning",
      words: () => breachWords(cycle, startError),
    };
  }

  #stormTrouble(nowMs: number): Trouble | undefined {
    this.#storm.update(this.#cycle.activity, nowMs);
    const { sinceMs, share } = this.#storm;
    if (sinceMs === undefined) return undefined;
    const [cycle, jobError] = [this.#cycle, recent(this.jobError, nowMs)];
    return {
      ...this.#heading("storm", "FailureStorm", sinceMs, nowMs),
      severity: "error",
      words: () => stormWords(cycle, share, jobError),
    };
  }

  #riskTrouble(nowMs: number): Trouble | undefined {
    const type = this.#riskType(nowMs);
    const isAlreadyKnown = this.#breach && (!this.#breach.isOver || nowMs - this.#breach.seenAtMs < this.#cooldownMs);
    if (!type || isAlreadyKnown || this.#storm.sinceMs !== undefined) return undefined;
    const sinceMs = this.#risk && nowMs - this.#risk.seenAtMs < this.#cooldownMs ? this.#risk.sinceMs : nowMs;
    this.#risk = { sinceMs, seenAtMs: nowMs };
    const [cycle, startError] = [this.#cycle, recent(this.startError, nowMs)];
    return {
      ...this.#heading("risk", type, sinceMs, nowMs),
      severity: type === "DemandAtMaximum" ? "warning" : "info",
      urgent: false,
      words: () => riskWords(type, cycle, startError),
    };
  }

  #riskType(nowMs: number): RiskType | undefined {
    const { queue, metrics, decision, snapshot } = this.#cycle;
    const { sla, workers, scaling, observe } = queue.config;
    const isWaiting = metrics.depth.waiting > 0 && !snapshot.paused;
    const isCut = isWaiting && demandOf(decision) > decision.targetWorkers;
    // The deadline strategy spends the wait on purpose, so a long one matters only when it cannot have its way.
    const isPlanned = scaling.strategy === "deadline" && !observe && !isCut;
    const isCapped = isCut && decision.targetWorkers >= workers.max && workers.min < workers.max;
    this.#cappedSinceMs = isCapped ? (this.#cappedSinceMs ?? nowMs) : undefined;
    this.#predictedSinceMs = isAtRisk(this.#cycle) ? (this.#predictedSinceMs ?? nowMs) : undefined;
    const hasHeld = (sinceMs: number | undefined, seconds: number) => nowMs - (sinceMs ?? nowMs) >= seconds * 1000;

    // After two targets, a burst that was going to breach has done so, and this is a trouble of its own.
    if (hasHeld(this.#cappedSinceMs, Math.max(AT_MAXIMUM_SECONDS, 2 * sla.targetSeconds))) return "DemandAtMaximum";
    const isNear = isWaiting && metrics.depth.oldestWaitSeconds >= NEAR_TARGET_SHARE * sla.targetSeconds;
    if (isNear && !isPlanned) return "SlaNearTarget";
    return hasHeld(this.#predictedSinceMs, PREDICTION_SHARE * sla.targetSeconds) ? "SlaBreachPredicted" : undefined;
  }

  #heading(family: string, type: AlertType, sinceMs: number, nowMs: number) {
    const { name, sla } = this.#cycle.queue.config;
    const urgent = nowMs - sinceMs >= Math.max(sla.targetSeconds, RELAPSE_SECONDS) * 1000;
    return { key: `millrace:${family}:${name}`, type, queue: name, sinceMs, urgent };
  }
}

function recent(error: { text: string; atMs: number } | undefined, nowMs: number): string | undefined {
  return error && nowMs - error.atMs < ERROR_RELEVANT_MS ? error.text : undefined;
}
