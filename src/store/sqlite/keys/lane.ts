// A lane is the waiting jobs of one key, in order. The tied jobs of a source that have no key share one too. Each job that
// is let in also has a row in `let_in`, which is in order of age.
//
// Each key's lane lies on pages of its own, and a claim may take one job from each of a thousand keys. So a claim does not
// delete from the lane each time: the key counts the rows at its front that have been claimed, and they go together later.

import { onRows, runOnRows } from "../database/job-rows.ts";
import type { Source } from "../database/source.ts";
import type { Transaction } from "../database/transaction.ts";
import type { Key, Newcomer, Place } from "./key-table.ts";

export const MAX_CLAIMED_ROWS = 128;
const MAX_READ_AHEAD = 32;
const SHORT_LANE_ROWS = 4;

const PLACES = "SELECT rank, at, seq FROM lanes WHERE lane = ?";
const FIRST = `${PLACES} ORDER BY rank, at, seq LIMIT ? OFFSET +?`;
const FROM = `${PLACES} AND (rank, at, seq) >= (+?, +?, +?) ORDER BY rank, at, seq LIMIT ?`;
const BEFORE = `${PLACES} AND (rank, at, seq) < (+?, +?, +?) ORDER BY rank DESC, at DESC, seq DESC LIMIT ?`;
const LISTED = `SELECT rank, at, seq FROM lanes WHERE lane IN (SELECT value FROM json_each(?))
  ORDER BY lane, rank, at, seq`;
const JOIN = "INSERT OR FAIL INTO lanes VALUES (?, ?, ?, ?)";
const LEAVE = "DELETE FROM lanes WHERE lane = ? AND rank = ? AND at = ? AND seq = ?";
const LEAVE_UNTIL = "DELETE FROM lanes WHERE lane = ? AND (rank, at, seq) <= (+?, +?, +?)";
const DROP_LISTED = "DELETE FROM lanes WHERE lane IN (SELECT value FROM json_each(?))";
const LET_IN = "INSERT OR FAIL INTO let_in VALUES (?, ?, ?)";
const LET_IN_LISTED = "INSERT OR FAIL INTO let_in SELECT ?, ?, value FROM json_each(?)";
const SET_READY = onRows("UPDATE OR FAIL jobs SET ready = ?");
const TAKE_OUT = "DELETE FROM let_in WHERE source = ? AND ready = ? AND seq >= ? AND seq <= ?";
const TAKE_OUT_LISTED = `DELETE FROM let_in WHERE source = ? AND (ready, seq) IN (
  SELECT coalesce(ready, due), seq FROM json_each(?) AS listed CROSS JOIN jobs ON seq = listed.value)`;

/** Behind every job. */
export const END: Place = [Number.MAX_SAFE_INTEGER, 0, 0];

export function byPlace(a: Place, b: Place): number {
  return a[0] - b[0] || a[1] - b[1] || a[2] - b[2];
}

export function keylessLane(source: Source): number {
  return -source.id;
}

export function edgeOf(key: Key): Place {
  return key.held > 0 ? key.edge : END;
}

/** Has a tied job wait. One with a key is left for `balanceKeys` to let in or hold. */
export function joinLane(tx: Transaction, source: Source, keyText: string | undefined, job: Newcomer): void {
  if (keyText === undefined) {
    tx.sql.run(JOIN, keylessLane(source), ...job.place);
    letInNewcomer(tx, source, job);
    return;
  }
  const key = source.keys.edit(keyText);
  key.newcomers ??= new Map();
  key.newcomers.set(job.place[2], job);
}

export function leaveLane(
  tx: Transaction,
  source: Source,
  keyText: string | undefined,
  place: Place,
  readyMs: number,
): void {
  const key = keyText === undefined ? undefined : source.keys.edit(keyText);
  if (key?.newcomers?.delete(place[2])) return;
  tx.sql.run(LEAVE, key?.id ?? keylessLane(source), ...place);
  const wasLetIn = tx.sql.run(TAKE_OUT, source.id, readyMs, place[2], place[2]) > 0;
  if (!key) return;
  forgetFront(key);
  if (wasLetIn) {
    key.letIn--;
    key.freed++;
    key.rank = undefined;
  } else {
    key.held--;
    source.keys.held--;
  }
  if (key.letIn + key.held === 0) dropClaimedRows(tx, key);
}

/** Writes the key's newcomers into its lane. They may belong before rows that have been claimed, so those go first. */
export function insertNewcomers(tx: Transaction, key: Key, newcomers: Iterable<Newcomer>): void {
  dropClaimedRows(tx, key);
  forgetFront(key);
  for (const { place } of newcomers) tx.sql.run(JOIN, key.id, place[0], place[1], place[2]);
}

/**
 * The key's first waiting jobs: `count` at least, if it has so many. Each time that a key has used up what was read, it
 * reads further ahead.
 */
export function frontOf(tx: Transaction, key: Key, count: number): readonly Place[] {
  if (key.front.length < Math.min(count, key.letIn + key.held)) {
    key.front = tx.sql.rows<Place>(FIRST, key.id, count + key.readAhead, key.claimedRows);
    key.readAhead = Math.min(4 * key.readAhead + 2, MAX_READ_AHEAD);
  }
  return key.front;
}

/** Reads in one statement the whole lanes of those keys that have only a few rows, which saves `frontOf` one for each. */
export function readShortLanes(tx: Transaction, keys: readonly Key[]): void {
  const rowsOf = (key: Key) => key.claimedRows + key.letIn + key.held;
  const short = keys.filter((key) => key.front.length === 0 && rowsOf(key) <= SHORT_LANE_ROWS);
  if (short.length === 0) return;
  const places = tx.sql.rows<Place>(LISTED, idsJson(short));
  let start = 0;
  for (const key of short.sort((a, b) => a.id - b.id)) {
    key.front = places.slice(start + key.claimedRows, start + rowsOf(key));
    start += rowsOf(key);
  }
}

export function firstHeld(tx: Transaction, key: Key, count: number): Place[] {
  if (key.letIn > MAX_READ_AHEAD) return tx.sql.rows<Place>(FROM, key.id, ...key.edge, count);
  return frontOf(tx, key, key.letIn + count).slice(key.letIn, key.letIn + count);
}

/** Last first. `count` is `key.letIn` at most. */
export function lastLetIn(tx: Transaction, key: Key, count: number): Place[] {
  return tx.sql.rows<Place>(BEFORE, key.id, ...edgeOf(key), count);
}

/** The place after which the key's waiting jobs begin, if rows that have been claimed come before them. */
export function lastClaimed(tx: Transaction, key: Key): Place | undefined {
  return key.claimedRows > 0 ? tx.sql.row<Place>(FIRST, key.id, 1, key.claimedRows - 1) : undefined;
}

/** The key's first `count` jobs, which `frontOf` has given, have been claimed. */
export function claimFront(tx: Transaction, key: Key, count: number): void {
  const last = count === 1 ? key.front.shift() : key.front.splice(0, count)[count - 1];
  key.letIn -= count;
  key.claimedRows += count;
  key.rank = key.letIn > 0 ? key.front[0]?.[0] : null;
  if (key.claimedRows >= MAX_CLAIMED_ROWS) dropClaimedRows(tx, key, last);
}

/** Deletes the lanes of those keys whose every job has been claimed. */
export function dropSpentLanes(tx: Transaction, keys: ReadonlySet<Key>): void {
  const spent: Key[] = [];
  for (const key of keys) if (key.letIn + key.held === 0) spent.push(key);
  for (const key of spent) key.claimedRows = 0;
  if (spent.length > 0) tx.sql.run(DROP_LISTED, idsJson(spent));
}

export function leaveLaneUntil(tx: Transaction, lane: number, last: Place): void {
  tx.sql.run(LEAVE_UNTIL, lane, last[0], last[1], last[2]);
}

export function letInNewcomer(tx: Transaction, source: Source, { place, readyMs, isArrival }: Newcomer): void {
  tx.sql.run(LET_IN, source.id, readyMs, place[2]);
  source.signals.jobs++;
  if (isArrival) source.arrivals++;
}

/** The wait of these jobs, which were held, begins now. */
export function letInHeld(tx: Transaction, source: Source, seqs: readonly number[]): void {
  if (seqs.length === 0) return;
  runOnRows(tx.sql, SET_READY, seqs, tx.nowMs);
  tx.sql.run(LET_IN_LISTED, source.id, tx.nowMs, JSON.stringify(seqs));
  source.signals.jobs++;
  source.arrivals += seqs.length;
}

export function holdAgain(tx: Transaction, source: Source, seqs: readonly number[]): void {
  if (seqs.length > 0) tx.sql.run(TAKE_OUT_LISTED, source.id, JSON.stringify(seqs));
}

/** Takes claimed jobs out of `let_in`, given in order of row number. Neighbours that became ready together share a statement. */
export function takeOutClaimed(
  tx: Transaction,
  source: Source,
  seqs: readonly number[],
  readiesMs: readonly number[],
): void {
  let first = 0;
  seqs.forEach((seq, index) => {
    if (seqs[index + 1] === seq + 1 && readiesMs[index + 1] === readiesMs[index]) return;
    tx.sql.run(TAKE_OUT, source.id, readiesMs[index] ?? 0, seqs[first] ?? seq, seq);
    first = index + 1;
  });
}

function dropClaimedRows(tx: Transaction, key: Key, last = lastClaimed(tx, key)): void {
  if (last) leaveLaneUntil(tx, key.id, last);
  key.claimedRows = 0;
}

function idsJson(keys: readonly Key[]): string {
  return JSON.stringify(keys.map(({ id }) => id));
}

function forgetFront(key: Key): void {
  key.front = [];
  key.readAhead = 0;
}
