import type { QueueSnapshot } from "../../../model/observation.ts";
import type { QueueConfig } from "../../../model/queue.ts";
import { type SourceReading, snapshotOf } from "../../rules.ts";
import { type Calls, queueRow } from "./calls.ts";

interface SourceRow {
  name: string;
  paused: boolean;
  opensMs: number;
  counts: [
    delayed: number,
    letIn: number,
    active: number,
    completed: number,
    failed: number,
    held: number,
    blocked: number,
  ];
  /** The part of the delayed jobs whose time has come. */
  dueJobs: number;
  arrivals: number;
  /** Ready times, in no order, among which are those of the oldest jobs. */
  oldest: number[] | null;
  upcoming: [firstMs: number, jobs: number][] | null;
  /** The inbox, if it holds anything. Its `plain` jobs read the same before and after they are taken in. */
  pending: { rows: number; jobs: number; plain: number; waiting: number; held: number; oldest: number[] | null } | null;
}

interface QueueRow {
  nowMs: number;
  rateRoom: number | null;
  allowedFrom: number[] | null;
  sources: SourceRow[];
}

/** A reading takes in the inboxes of this many sources at most, and counts the others as they are. */
const MAX_TAKEN_IN = 4;
/** So many plain jobs are left in an inbox for the claim that is about to come, which would otherwise wait for the lock. */
const MAX_LEFT_FOR_CLAIM = 10;

export async function observeQueues(calls: Calls, queues: readonly QueueConfig[]): Promise<QueueSnapshot[]> {
  const json = JSON.stringify(queues.map(queueRow));
  const rows = await calls.readTakenIn(
    async () => (await calls.quietly<QueueRow[] | null>("observe", [json])) ?? [],
    (read) =>
      read.flatMap(({ sources }) => sources.filter(needsTakingIn).map(({ name }) => name)).slice(0, MAX_TAKEN_IN),
  );
  return queues.flatMap((queue, nth) => (rows[nth] ? [toSnapshot(queue, rows[nth])] : []));
}

function needsTakingIn({ pending }: SourceRow): boolean {
  return pending !== null && (pending.rows > pending.plain || pending.plain > MAX_LEFT_FOR_CLAIM);
}

function toSnapshot(queue: QueueConfig, { nowMs, rateRoom, allowedFrom, sources }: QueueRow): QueueSnapshot {
  const readings = sources.map((source) => toReading(source, nowMs));
  return snapshotOf(queue, readings, rateRoom ?? Number.POSITIVE_INFINITY, (count) =>
    sources
      .filter(({ paused, opensMs }) => !paused && opensMs <= nowMs)
      .flatMap(({ oldest, pending, opensMs }) =>
        [...(oldest ?? []), ...(pending?.oldest ?? [])].map((readyMs) => Math.max(readyMs, opensMs)),
      )
      .sort((a, b) => a - b)
      .slice(0, count)
      .map((readyMs, index) => Math.max(0, nowMs - Math.max(readyMs, allowedFrom?.[index] ?? 0)) / 1000),
  );
}

function toReading(row: SourceRow, nowMs: number): SourceReading {
  const [delayed, letIn, active, completed, failed, held, blocked] = row.counts;
  const pending = row.pending ?? { jobs: 0, plain: 0, waiting: 0, held: 0 };
  const ready = row.dueJobs + pending.waiting;
  return {
    name: row.name,
    paused: row.paused,
    jobs: {
      delayed: delayed + blocked + pending.jobs - ready,
      waiting: letIn + held + ready,
      active,
      completed,
      failed,
    },
    heldByKeys: held + pending.held,
    arrivals: row.arrivals + pending.plain,
    limit: row.opensMs > nowMs ? { by: "hold", room: 0 } : undefined,
    upcoming: row.upcoming?.flatMap(([firstMs, count]) =>
      count > 0 ? [{ inSeconds: (firstMs - nowMs) / 1000, count }] : [],
    ),
  };
}

export function unfinishedSources({ database }: Calls): Promise<{ source: string; jobs: number }[]> {
  const all = `${database.schema}.all_sources()`;
  return database.query(`SELECT name AS source, jobs FROM ${all} WHERE jobs > 0 ORDER BY name COLLATE "C"`);
}
