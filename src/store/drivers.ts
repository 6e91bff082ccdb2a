// The chores that every driver has, whatever it keeps its data in.

import type { BatchView } from "../model/api/views.ts";
import { MillraceError, messageOf } from "../model/errors.ts";
import type { BatchCounts } from "../model/job.ts";
import { isoTime, systemClock } from "../util/clock.ts";
import type { Logger } from "../util/log.ts";
import type { JobChange } from "./ports.ts";

type Listener = (change: JobChange) => void;

/** Keeps the listeners that `watch` was given. One that throws is reported to `warn`, and the others are still told. */
export function createListeners(warn: (message: string) => void, onUnwatched: (source: string) => void) {
  const bySource = new Map<string, Set<{ listener: Listener }>>();
  return {
    /** Only sources that have a listener are in it. */
    bySource,
    add(sources: readonly string[], listener: Listener): () => void {
      const entry = { listener };
      for (const source of sources) bySource.set(source, (bySource.get(source) ?? new Set()).add(entry));
      return () => {
        for (const source of sources) {
          const entries = bySource.get(source);
          if (!entries?.delete(entry) || entries.size > 0) continue;
          bySource.delete(source);
          onUnwatched(source);
        }
      };
    },
    tell(source: string, kind: JobChange["kind"]): void {
      for (const { listener } of [...(bySource.get(source) ?? [])]) {
        try {
          listener({ source, kind });
        } catch (error) {
          warn(`a watcher of ${source} threw: ${messageOf(error)}`);
        }
      }
    },
  };
}

/** How many of its items one step has dealt with, which is at least one, and how many of those it changed. */
export type Progress = { done: number; changed: number };

/** Gives `step` up to `size` items at a time, so that other calls get a turn in between. Returns how many it changed. */
export async function inSteps<T>(items: readonly T[], size: number, step: (items: T[]) => Promise<Progress>) {
  let total = 0;
  for (let at = 0; at < items.length; ) {
    const { done, changed } = await step(items.slice(at, at + size));
    at += done;
    total += changed;
  }
  return total;
}

export function badCursor(): MillraceError {
  return new MillraceError("invalid", "cursor is not one that a page gave", { field: "cursor" });
}

/** Times are epoch milliseconds. `endSource` is that of the batch's `onEnd` job. */
export type StoredBatch = BatchCounts & { createdAt: number; endedAt?: number | null; endSource?: string | null };

export function toBatchView(source: string, stored: StoredBatch): BatchView {
  const { id, total, completed, failed, createdAt, endedAt = null, endSource = null } = stored;
  return {
    id,
    queue: source,
    total,
    completed,
    failed,
    createdAt: isoTime(createdAt),
    endedAt: endedAt === null ? null : isoTime(endedAt),
    onEnd: endSource === null ? null : { queue: endSource, id },
  };
}

const WARNING_GAP_MS = 60_000;

/** Logs at most one warning a minute for each topic, and returns whether it logged this one. */
export type Warn = (topic: string, message: string) => boolean;

export function createWarn(log: Logger): Warn {
  const warnedAtMs = new Map<string, number>();
  return (topic, message) => {
    const nowMs = systemClock.elapsedMs();
    if (nowMs - (warnedAtMs.get(topic) ?? Number.NEGATIVE_INFINITY) < WARNING_GAP_MS) return false;
    warnedAtMs.set(topic, nowMs);
    log.warn(message);
    return true;
  };
}
