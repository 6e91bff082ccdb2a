import { OLDEST_SAMPLE, type QueueSnapshot } from "../../model/observation.ts";
import type { QueueConfig } from "../../model/queue.ts";
import { activeRoom } from "./claim.ts";
import type { Transaction } from "./connection.ts";
import { RateWindow } from "./rate-window.ts";
import { DELAYED, ORDERED } from "./schema.ts";
import type { Source } from "./source.ts";

/** Three runs that indexes hold in order of age, merged as far as the limit. */
const OLDEST = `SELECT json_group_array(at) FROM (
  SELECT at FROM line WHERE source = ?1 AND rank = 0
  UNION ALL SELECT at FROM line INDEXED BY prioritised_by_age WHERE source = ?1 AND rank > 0
  UNION ALL SELECT at FROM jobs WHERE source = ?1 AND state = ${DELAYED} AND ${ORDERED} AND at <= ?2
  ORDER BY at LIMIT ?3)`;

export function observeQueue(tx: Transaction, queue: QueueConfig): QueueSnapshot {
  const sources = queue.sources.map((name) => tx.source(name));
  const paused = sources.every((source) => source.paused);
  const snapshot: QueueSnapshot = { sources: {}, paused, startable: 0, oldestWaitsSeconds: [], arrivals: 0 };
  const entries = sources.map((source) => {
    const due = source.countDue(tx.nowMs);
    const [delayed, waiting, active, completed, failed] = source.counts;
    const jobs = { delayed: delayed - due, waiting: waiting + due, active, completed, failed };
    snapshot.arrivals += source.arrivals + due;
    if (source.isOpen(tx.nowMs)) snapshot.startable += jobs.waiting;
    else if (!source.paused && jobs.waiting > 0) snapshot.heldBy = "hold";
    return [source.name, { paused: source.paused, jobs }] as const;
  });
  // Not by assignment: a source may be called `__proto__`.
  snapshot.sources = Object.fromEntries(entries);
  if (snapshot.startable === 0) return snapshot;
  const window = RateWindow.of(tx, queue);
  if (window) holdBack(snapshot, window.room(), "rate-limit");
  holdBack(snapshot, activeRoom(queue, sources), "max-active");
  const count = Math.min(snapshot.startable, OLDEST_SAMPLE);
  if (count > 0) snapshot.oldestWaitsSeconds = oldestWaits(tx, sources, count, window);
  return snapshot;
}

function holdBack(snapshot: QueueSnapshot, room: number, by: QueueSnapshot["heldBy"]): void {
  if (room >= snapshot.startable) return;
  snapshot.startable = room;
  snapshot.heldBy = by;
}

function oldestWaits(tx: Transaction, sources: Source[], count: number, window: RateWindow | undefined): number[] {
  const allowedMs = window?.allowedFromMs(count);
  return sources
    .filter((source) => source.isOpen(tx.nowMs))
    .flatMap((source) => {
      const duesMs: number[] = JSON.parse(tx.sql.row<[string]>(OLDEST, source.id, tx.nowMs, count)?.[0] ?? "[]");
      return duesMs.map((dueMs) => Math.max(dueMs, source.opensMs));
    })
    .sort((a, b) => a - b)
    .slice(0, count)
    .map((readyMs, index) => Math.max(0, tx.nowMs - Math.max(readyMs, allowedMs?.[index] ?? readyMs)) / 1000);
}
