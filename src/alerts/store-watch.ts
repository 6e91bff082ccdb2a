import type { ChannelConfig } from "../config/alerts.ts";
import type { Alert, AlertInput } from "../model/alert.ts";
import { type Clock, delay, withinLimit } from "../model/clock.ts";
import { messageOf } from "../model/errors.ts";
import type { Store } from "../store/ports.ts";
import { compose } from "./compose.ts";
import { takes } from "./routing.ts";
import { duration } from "./text.ts";

const PROBE_MS = 5000;
/** A full disk fails only writes, and an idle manager should write little. */
const WRITE_PROBE_MS = 60_000;
/** Longer than a restart or a failover usually takes. */
const OUTAGE_MS = 15_000;

interface Parts {
  store: Store;
  clock: Clock;
  channels: ChannelConfig[];
  host: string;
  cooldownMs: number;
  isLeader(): boolean;
  post(channel: string, alert: Alert): void;
}

/** Alerts on the store itself, from memory: the loop cannot observe then, and the outboxes cannot be reached. */
export class StoreWatch {
  readonly #parts: Parts;
  #wroteAtMs: number;
  #wasLeader = false;
  #failing: { sinceMs: number; seenAtMs: number; isOver: boolean } | undefined;
  #incident: { id: string; told: ChannelConfig[]; sinceMs: number; flapping: boolean } | undefined;
  #toldAtMs = Number.NEGATIVE_INFINITY;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.#wroteAtMs = parts.clock.elapsedMs();
  }

  /** Makes the next probe a write. */
  suspect(): void {
    this.#wroteAtMs = Number.NEGATIVE_INFINITY;
  }

  /** Call it whenever a cycle has led, since a leader that loses the store soon loses the lead too. */
  led(): void {
    this.#wasLeader = true;
  }

  async run(signal: AbortSignal): Promise<void> {
    const { clock } = this.#parts;
    for (await delay(clock, PROBE_MS, signal); !signal.aborted; await delay(clock, PROBE_MS, signal)) {
      const error = await withinLimit(clock, PROBE_MS, this.#probe()).then(() => undefined, messageOf);
      if (signal.aborted) return;
      if (error === undefined) this.#answered(clock.elapsedMs());
      else this.#failed(error, clock.elapsedMs());
    }
  }

  async #probe(): Promise<void> {
    const { store, clock } = this.#parts;
    if (clock.elapsedMs() - this.#wroteAtMs < WRITE_PROBE_MS) await store.control.get("alert-probe", "probe");
    else {
      await store.control.put("alert-probe", "probe", "true");
      this.#wroteAtMs = clock.elapsedMs();
    }
  }

  #failed(error: string, nowMs: number): void {
    const { store, channels, host, cooldownMs } = this.#parts;
    this.suspect();
    const sinceMs = this.#failing && !this.#failing.isOver ? this.#failing.sinceMs : nowMs;
    this.#failing = { sinceMs, seenAtMs: nowMs, isOver: false };
    if (this.#incident || nowMs - sinceMs < OUTAGE_MS) return;
    const input: AlertInput = {
      type: "StoreUnavailable",
      severity: "error",
      summary: `The store ${store.description} has been unavailable to ${host} for ${duration((nowMs - sinceMs) / 1000)}`,
      limit: "no job can be added or started; running jobs go on, and the workers are kept",
      error,
      advice: "Check the store's server, disk and network. millrace resumes by itself.",
    };
    // Hosts cannot agree without the store. The last leader speaks for all, but it may have gone down with the store,
    // so the others still page: PagerDuty folds their triggers into one.
    const isHeard = ({ type }: ChannelConfig) => this.#wasLeader || type === "log" || type === "pagerduty";
    const told = channels.filter((channel) => isHeard(channel) && takes(channel, input));
    const id = `millrace-store-${store.description}`.slice(0, 200);
    this.#incident = { id, told, sinceMs, flapping: nowMs - this.#toldAtMs < cooldownMs };
    this.#toldAtMs = nowMs;
    this.#post(input, false);
  }

  #answered(nowMs: number): void {
    const { store, cooldownMs, isLeader } = this.#parts;
    this.#wasLeader = isLeader();
    if (!this.#failing) return;
    this.#failing.isOver = true;
    const { seenAtMs } = this.#failing;
    if (!this.#incident || (this.#incident.flapping && nowMs - seenAtMs < cooldownMs)) return;
    const outage = duration((seenAtMs - this.#incident.sinceMs + PROBE_MS) / 1000);
    const summary = `The store ${store.description} has recovered after ${outage}`;
    this.#post({ type: "StoreRecovered", severity: "info", summary }, true);
    this.#incident = undefined;
  }

  #post(input: AlertInput, resolved: boolean): void {
    const { store, host, post } = this.#parts;
    const alert = compose(input, { host, nowMs: store.nowMs(), incident: this.#incident?.id, resolved });
    for (const { name } of this.#incident?.told ?? []) post(name, alert);
  }
}
