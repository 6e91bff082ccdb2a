import type { AlertInput, AlertType } from "../model/alert.ts";
import { NEWS_TYPES } from "../model/alert.ts";
import type { Incidents } from "./incidents.ts";
import type { Step } from "./lookout.ts";

const MAX_PENDING = 2000;
/** Repeats within this time are counted in memory, so that a storm costs one write a second. */
const GATHER_MS = 1000;
const MIN_PAGE_MS = 15 * 60_000;

const NEWS = new Set<AlertType>(NEWS_TYPES);

/** Alerts about things that have happened, kept until the next cycle. */
export class Notices {
  readonly #incidents: Incidents;
  /** A trouble that goes on renews its page once a cooldown, so the page must outlast that. */
  readonly #pageMs: number;
  readonly #pending = new Map<string, { key: string; input: AlertInput; times: number; spell: string }>();
  readonly #askedAtMs = new Map<string, number>();
  readonly #id = crypto.randomUUID();
  #serial = 0;

  constructor(incidents: Incidents, cooldownMs: number) {
    this.#incidents = incidents;
    this.#pageMs = Math.max(2 * cooldownMs, MIN_PAGE_MS);
  }

  add(input: AlertInput): void {
    if (this.#incidents.untold(input).length === 0) return;
    const key = ["millrace", input.type, input.queue ?? "", input.key ?? ""].join(":");
    const spell = `${this.#id}:${++this.#serial}`;
    const slot = NEWS.has(input.type) ? spell : key;
    const earlier = this.#pending.get(slot);
    if (earlier) earlier.times++;
    else if (this.#pending.size < MAX_PENDING) this.#pending.set(slot, { key, input, times: 1, spell });
  }

  /** Hands over up to `limit` of those that are due. One that fails to reach the store comes back. */
  take(limit: number, nowMs: number): Step[] {
    for (const [slot, atMs] of this.#askedAtMs) if (nowMs - atMs >= GATHER_MS) this.#askedAtMs.delete(slot);
    const due = [...this.#pending].filter(([slot]) => !this.#askedAtMs.has(slot)).slice(0, limit);
    return due.map(([slot, notice]) => {
      const { key, input, times, spell } = notice;
      this.#pending.delete(slot);
      this.#askedAtMs.set(slot, nowMs);
      return {
        key,
        ask: NEWS.has(input.type) ? undefined : { spell, times },
        run: (grant) => this.#incidents.notify(key, input, this.#pageMs, grant),
        putBack: () => this.#pending.set(slot, notice),
      };
    });
  }
}
