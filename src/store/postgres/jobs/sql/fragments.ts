// Pieces of SQL that several functions share. In all of them `s` is the state of the source at hand.

import { ACTIVE, DELAYED, HELD, QUEUED, WAITING } from "./tables.ts";

/** Later than any time, and more than any count. JavaScript can still hold it. */
export const FAR = Number.MAX_SAFE_INTEGER;

/** For a function that is called from outside. Every statement under it keeps one plan, which follows an index. */
export const PLANNED = `SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
  SET enable_bitmapscan = off SET enable_hashjoin = off SET enable_mergejoin = off`;

/** For a function that a role may call although it has no right to the tables. */
export const AS_OWNER = "SECURITY DEFINER SET search_path = pg_catalog, pg_temp";

/**
 * The commit will not wait for the disk. It is for a step that can be done again, and that the next synced one makes durable.
 * Claims and outcomes are not such: unlike SQLite, Postgres can lose an unsynced commit when only a process of it crashes.
 */
export const SKIP_SYNC = "SET LOCAL synchronous_commit = off";

/** A longer answer may not fit the socket's buffer, so that a frozen manager would keep the step from its commit. */
export const UNBUFFERED = { bytes: 32 * 1024, patienceMs: 10_000 };

export const IS_OPEN = "(NOT s.paused AND s.opens <= s.now)";
export const HAS_DUE_JOBS = `(s.counts[${DELAYED}] > 0 AND s.floor_ats[${DELAYED}] <= s.now)`;

/** The jobs in a state, which `ORDER BY at, seq` then reads from jobs_by_time. */
export function inState(state: number | string): string {
  return `source = s.name AND state = ${state} AND at IS NOT NULL
    AND (at, seq) >= (s.floor_ats[${state}], s.floor_seqs[${state}]) AND (lease IS NULL OR state = ${ACTIVE})`;
}

export function lowerFloor(state: number, atMs: string): string {
  return `s.floor_ats[${state}] := ${atMs}; s.floor_seqs[${state}] := 0;`;
}

/** The state of a job's row as it counts. */
export const STATE = `CASE WHEN lease IS NULL THEN state ELSE ${ACTIVE} END`;

/** Whether a newer job may replace it, or give it new data. */
export const IS_UNSTARTED = `state IN ${QUEUED} AND lease IS NULL AND NOT has_started`;

/** The inbox's row is a job that is ready now, and depends on no other. It is sure to wait in line once it is taken in. */
export const IS_PLAIN_ARRIVAL =
  "(data IS NOT NULL AND num_nonnulls(key, sequence, batch, dedupe_ms, run_at, nullif(delay_ms, 0)) = 0)";

/** The row `old` of the job with this id and lease, if that is still held. */
export function leasedJob(source: string, id: string, lease: string): string {
  return `LATERAL (
    SELECT ctid AS tid, state, started, lease FROM millrace.jobs WHERE id = ${id} AND source = ${source} AND lease = ${lease} OFFSET 0
  ) AS old`;
}

/** A lane's jobs that are let in or held, in order, from a floor of rank, place and seq. */
export function inLane(state: number, lane: string, floor: string): string {
  return `source = s.name AND state = ${state} AND lane = ${lane} AND rank IS NOT NULL AND lease IS NULL
    AND (rank, place, seq) >= (${floor}[1], ${floor}[2], ${floor}[3]) ORDER BY rank, place, seq`;
}

export const HAS_KEY_LIMITS = "(s.key_max_active IS NOT NULL OR s.key_rate_max IS NOT NULL)";

/** The state of a job that nothing blocks. Under limits a key's job begins as held, and `change_lanes` may let it in. */
export function entryState(dueMs: string, lane: string): string {
  return `CASE WHEN ${dueMs} > s.now THEN ${DELAYED}
    WHEN ${lane} <> 0 AND (${HAS_KEY_LIMITS} OR s.counts[${HELD}] > 0) THEN ${HELD} ELSE ${WAITING} END`;
}

/** The assignments that make the job `j` ready from a time, at the back of the line. */
export function scheduled(dueMs: string, state = entryState(dueMs, "j.lane")): string {
  return `state = ${state}, at = ${dueMs}, place = ${dueMs}, ready = ${dueMs}, keeps_place = false, held_in = s.version`;
}

/** What `account` needs to know of the job `j`. `was` has its state, time and `keeps_place` from before the change. */
export function moveOf(was: string, state = "j.state", refundedAt = "NULL"): string {
  return `ROW(${was}, ${state}, j.at, j.keeps_place, j.lane, j.rank, j.place, j.seq, ${refundedAt}, j.key, j.sequence,
    CASE WHEN NOT j.is_end THEN j.batch END, j.batch_source)::millrace.move`;
}

/** For `moveOf`, where `old` is the job's row from before the change. */
export const AS_IT_WAS = "old.state, old.at, old.keeps_place";

/** The bytes of a job's texts. Postgres knows them without reading a long text. */
export function bytesOf(...columns: string[]): string {
  return columns.map((column) => `coalesce(octet_length(${column}), 0)`).join(" + ");
}

/** Whether the source has a job with this id, or remembers one. */
export function isKnown(source: string, id: string, nowMs: string): string {
  return `coalesce((SELECT true FROM millrace.jobs AS known WHERE known.id = ${id} AND known.source = ${source}),
    (SELECT bool_or(spent.expires > ${nowMs}) FROM millrace.spent_ids AS spent
      WHERE spent.id = ${id} AND spent.source = ${source}), false)`;
}
