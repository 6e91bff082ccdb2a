import type { MillraceEvent } from "../model/events.ts";
import type { QueueCycle, SlaState } from "../model/status.ts";
import type { Ask, Grant } from "./cooldowns.ts";
import type { Incident, Incidents } from "./incidents.ts";
import { QueueWatch, type Trouble } from "./queue-watch.ts";
import { oneLine } from "./text.ts";
import type { Words } from "./wording.ts";

/** How long a queue must be missing from the cycles before its incidents are closed. */
const GONE_MS = 300_000;
const MAX_CAUSE_CHARACTERS = 300;

/** One thing to tell, or to finish telling. */
export interface Step {
  key: string;
  /** Absent when no cooldown applies. */
  ask?: Ask;
  run(grant?: Grant): Promise<void>;
  /** For a step that the next cycle would not think of by itself. */
  putBack?(): void;
}

/** The leader's part: compares what is wrong now with what people have been told. It does no I/O. */
export class Lookout {
  readonly #incidents: Incidents;
  readonly #cooldownMs: number;
  readonly #watches = new Map<string, QueueWatch>();
  #startedAtMs: number | undefined;

  constructor(incidents: Incidents, cooldownMs: number) {
    this.#incidents = incidents;
    this.#cooldownMs = cooldownMs;
  }

  /** Keeps the errors that may explain a trouble. */
  hear(event: MillraceEvent<"ScalingFailed" | "JobFailed">, atMs: number): void {
    const watch = this.#watches.get(event.queue);
    if (!watch) return;
    if (event.type === "JobFailed") watch.jobError = { text: event.error, atMs };
    else watch.startError = { text: oneLine(event.error, MAX_CAUSE_CHARACTERS), atMs };
  }

  observe(cycles: QueueCycle[], reviews: { sla: SlaState }[], nowMs: number): Trouble[] {
    this.#startedAtMs ??= nowMs;
    const troubles = cycles.flatMap((cycle, index) => {
      const review = reviews[index];
      if (!review) return [];
      const { name } = cycle.queue.config;
      const watch = this.#watches.get(name) ?? new QueueWatch(cycle, this.#cooldownMs, nowMs);
      this.#watches.set(name, watch);
      return watch.update(cycle, review.sla, nowMs);
    });
    if (this.#watches.size > cycles.length) {
      for (const [name, watch] of this.#watches) if (nowMs - watch.seenAtMs > 2 * GONE_MS) this.#watches.delete(name);
    }
    return troubles;
  }

  steps(troubles: Trouble[], nowMs: number): Step[] {
    const incidents = this.#incidents;
    const steps = new Map<string, Step | undefined>(troubles.map((trouble) => [trouble.key, this.#telling(trouble)]));
    for (const [key, incident] of incidents.known) {
      if (steps.get(key)) continue;
      const words = steps.has(key) || incident.told.length === 0 ? undefined : this.#ending(incident, nowMs);
      if (words) steps.set(key, { key, run: () => incidents.end(key, incident, words) });
      else if (incident.unsent.length > 0) steps.set(key, { key, run: () => incidents.resume(key) });
    }
    return [...steps.values()].filter((step) => step !== undefined);
  }

  #telling(trouble: Trouble): Step | undefined {
    const { key, type, severity, queue, sinceMs, urgent } = trouble;
    const incident = this.#incidents.known.get(key);
    if (this.#incidents.untold(trouble, incident).length === 0) return undefined;
    return {
      key,
      // An incident that has grown worse is news to those who have not heard of it.
      ask: incident?.told.length ? undefined : { spell: String(sinceMs), urgent },
      run: (grant) => this.#incidents.tell(key, { type, severity, queue, ...trouble.words() }, sinceMs, grant),
    };
  }

  #ending(incident: Incident, nowMs: number): Words | undefined {
    const { type, queue = "", expiresAtMs } = incident;
    if (expiresAtMs !== undefined) return nowMs >= expiresAtMs ? { summary: `${type} has not recurred` } : undefined;
    const watch = this.#watches.get(queue);
    if (watch?.seenAtMs === nowMs) return watch.ending(incident, nowMs);
    const isGone = nowMs - (watch?.seenAtMs ?? this.#startedAtMs ?? nowMs) >= GONE_MS;
    return isGone ? { summary: `Queue ${queue} is no longer managed here` } : undefined;
  }
}
