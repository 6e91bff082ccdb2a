import { randomUUID } from "node:crypto";
import { isUnavailable, messageOf } from "../../model/errors.ts";
import { systemClock } from "../../util/clock.ts";
import { createListeners } from "../drivers.ts";
import type { JobChange } from "../ports.ts";
import type { Database } from "./database.ts";
import { channelOf, pollChanges, readPayload, type Signals } from "./jobs/signals.ts";
import { listen } from "./link/listener.ts";

const KINDS = ["paused", "cancelled", "jobs"] as const;
/** A notification may stand for changes that commit just after it, so polls follow it at gaps that grow from the shortest. */
const POLL_MS = { shortest: 10, whileDeaf: 100, whileHearing: 1000 };
const GAP_GROWTH = 3;

/**
 * Tells listeners of changes to sources. This process's are told as they commit, and other processes' as their notifications
 * arrive. A poll of each source's change counters finds those that sent none, or whose notification was lost.
 */
export class Watcher {
  /** Marks the notifications of this process's own changes. */
  readonly sender = randomUUID();
  readonly #database: Database;
  readonly #listeners: ReturnType<typeof createListeners>;
  /** Each watched source's counters at the last poll. */
  readonly #seen = new Map<string, Signals>();
  readonly #closing = new AbortController();
  #listening: Promise<void> | undefined;
  #isHearing = false;
  #notifiedAtMs = Number.NEGATIVE_INFINITY;
  #nextPoll: { atMs: number; cancel(): void } | undefined;
  #isPolling = false;

  constructor(database: Database) {
    this.#database = database;
    // A manager whose queues change stops watching and starts again at once.
    const forget = (source: string) =>
      queueMicrotask(() => this.#listeners.bySource.has(source) || this.#seen.delete(source));
    this.#listeners = createListeners((message) => database.warn("listener", message), forget);
  }

  watch(sources: readonly string[], listener: (change: JobChange) => void): () => void {
    const stop = this.#listeners.add(sources, listener);
    if (sources.length > 0 && !this.#database.options.readOnly) this.#listening ??= this.#listen();
    this.#pollWithin(0);
    return stop;
  }

  tell({ source, kind }: JobChange): void {
    this.#listeners.tell(source, kind);
  }

  /** Resolves once the listening connection has closed, which needs the database to be closed if it is still connecting. */
  async close(): Promise<void> {
    this.#closing.abort();
    this.#listeners.bySource.clear();
    this.#nextPoll?.cancel();
    await this.#listening;
  }

  #listen(): Promise<void> {
    const onPayload = (payload: string) => {
      const { sender, changes, mayStandForOthers } = readPayload(payload);
      if (sender !== this.sender) for (const change of changes) this.tell(change);
      if (!mayStandForOthers) return;
      this.#notifiedAtMs = systemClock.elapsedMs();
      this.#pollWithin(POLL_MS.shortest);
    };
    const onHearing = (isHearing: boolean) => {
      this.#isHearing = isHearing;
      this.#pollWithin(0);
    };
    return listen(this.#database, channelOf(this.#database.schema), { onPayload, onHearing }, this.#closing.signal);
  }

  /** A poll that is under way plans the next itself. */
  #pollWithin(delayMs: number): void {
    if (this.#isPolling || this.#closing.signal.aborted || this.#listeners.bySource.size === 0) return;
    const atMs = systemClock.elapsedMs() + delayMs;
    if (this.#nextPoll && this.#nextPoll.atMs <= atMs) return;
    this.#nextPoll?.cancel();
    this.#nextPoll = { atMs, cancel: systemClock.after(delayMs, () => void this.#poll()) };
  }

  async #poll(): Promise<void> {
    this.#nextPoll = undefined;
    this.#isPolling = true;
    const startedAtMs = systemClock.elapsedMs();
    try {
      for (const signals of await pollChanges(this.#database, [...this.#listeners.bySource.keys()]))
        this.#compare(signals);
    } catch (error) {
      // The signals are counters, so the next poll that succeeds misses nothing.
      if (!isUnavailable(error)) this.#database.warn("watch", `new jobs are noticed late: ${messageOf(error)}`);
    }
    this.#isPolling = false;
    const longestMs = this.#isHearing ? POLL_MS.whileHearing : POLL_MS.whileDeaf;
    this.#pollWithin(Math.min(Math.max((startedAtMs - this.#notifiedAtMs) * GAP_GROWTH, POLL_MS.shortest), longestMs));
  }

  /** At a source's first poll, whatever has ever changed may have done so since the watch began. */
  #compare(signals: Signals): void {
    const { source } = signals;
    if (!this.#listeners.bySource.has(source)) return;
    const before = this.#seen.get(source);
    this.#seen.set(source, signals);
    for (const kind of KINDS) if (signals[kind] !== (before?.[kind] ?? 0)) this.tell({ source, kind });
  }
}
