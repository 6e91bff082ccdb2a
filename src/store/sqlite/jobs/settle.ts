import type { NewJob } from "../../../model/job.ts";
import type { QueueConfig } from "../../../model/queue.ts";
import type { Lease, Outcome, Settlement } from "../../ports.ts";
import { type Effect, effectOf } from "../../rules.ts";
import { OWN_VALUE, onRows, runWithOwnValues } from "../database/job-rows.ts";
import type { Source } from "../database/source.ts";
import type { Transaction } from "../database/transaction.ts";
import { joinLane } from "../keys/lane.ts";
import { ACTIVE, COMPLETED, FAILED, STORY, type State, TIED_ACTIVE, TIED_WAITING, WAITING } from "../schema.ts";
import { addJobs } from "./add.ts";
import { type BatchRef, countMembers } from "./batches.ts";
import { fromToken, isTiedLease, isTiedToken, seqOfToken, tokenEnding } from "./ids.ts";
import { joinLine } from "./line.ts";
import type { Ties } from "./options.ts";
import { pruneExcess } from "./prune.ts";
import { refundClaim } from "./rate-window.ts";
import { leaveSequence } from "./sequences.ts";
import { readJob } from "./stored-job.ts";
import { recordAttempt } from "./story.ts";
import { giveUpTies, memberOf, stopRunning } from "./ties.ts";

const LISTED = "seq IN (SELECT value FROM json_each(?))";
const HELD = `SELECT seq, cancelled, claimed FROM leases WHERE source = ? AND lease = ? AND seq >= ? AND seq <= ?
  ORDER BY seq`;
const HELD_LISTED = `SELECT seq, cancelled, claimed FROM json_each(?) AS listed
  CROSS JOIN leases ON source = ? AND seq = listed.value AND lease = ?`;
const DROP_LISTED = `DELETE FROM leases WHERE ${LISTED} AND source = ? AND lease = ?`;
const DROP_RANGE = "DELETE FROM leases WHERE source = ? AND lease = ? AND seq >= ? AND seq <= ?";
export const DROP_LEASE = "DELETE FROM leases WHERE source = ? AND seq = ?";
const END = `UPDATE jobs SET state = ?1, at = ?2, due = coalesce(?3, due), ready = iif(?3 IS NULL, ready, NULL),
    started = ?4, attempts = attempts + ?5, stalls = min(stalls + ?6, ?9), error = coalesce(?7, error),
    options = iif(?4 IS NULL AND started IS NOT NULL, json_set(coalesce(options, '{}'), '$.hasStarted', json('true')), options)
  WHERE seq = ?8`;
export const STORE_CHECKPOINT = "REPLACE INTO checkpoints VALUES (?, ?)";
/** Only a job that has a progress is searched for a checkpoint. */
const ENSURE_PROGRESS = "UPDATE OR FAIL jobs SET progress = 'null' WHERE seq = ? AND progress IS NULL";
const COMPLETE = onRows(`UPDATE OR FAIL jobs
  SET state = ${COMPLETED}, attempts = attempts + 1, spare = ${STORY}, error = NULL, result = ${OWN_VALUE}, started = ?,
    at = ?, stalls = min(stalls, ?)`);
/** Passing over this many leases costs about as much as looking one up. */
const SCANS_PER_LOOKUP = 8;

export type HeldRow = [seq: number, cancelled: number, claimedMs: number];

/** Quick jobs mostly start and end in the same millisecond as their neighbours. Such a streak takes one statement. */
type Streak = { startedMs: number; finishedMs: number; seqs: number[]; resultsJson: string[] };

/** The settled jobs of one claim. `first` and `last` are their least and greatest row numbers. */
interface ClaimedTogether {
  source: string;
  leaseNumber: number;
  ending: string;
  indexBySeq: Map<number, number>;
  first: number;
  last: number;
}

export function followUpsOf(outcome: Outcome): readonly NewJob[] {
  if (outcome.kind === "completed") return outcome.followUps;
  return (outcome.kind === "deferred" && outcome.commit?.followUps) || [];
}

export function settleJobs(tx: Transaction, queue: QueueConfig, settlements: readonly Settlement[]): boolean[] {
  const held = takeLeases(tx, settlements);
  const settled = new Set<Source>();
  const streaks: Streak[] = [];
  const followUps: NewJob[] = [];
  const members = new Map<string, { batch: BatchRef; completed: number }>();
  for (const [index, settlement] of settlements.entries()) {
    const { lease, outcome } = settlement;
    const row = held[index];
    if (!row) continue;
    const source = tx.source(lease.source);
    const isTied = isTiedToken(lease.token);
    settled.add(source);
    if (outcome.kind === "completed") {
      const times = timesOf(tx, settlement, row[2]);
      recordAttempt(tx, row[0], settlement, times);
      extendStreaks(streaks, row[0], outcome.resultJson, times);
      if (isTied) completeTied(tx, source, row[0], members);
      else source.move(ACTIVE, COMPLETED);
    } else {
      const { state } = endAttempt(tx, queue, source, isTied, row, settlement);
      if (outcome.kind !== "deferred" || !outcome.commit || state === "failed") continue;
      tx.sql.run(ENSURE_PROGRESS, row[0]);
      tx.sql.run(STORE_CHECKPOINT, row[0], outcome.commit.checkpointJson);
    }
    for (const job of followUpsOf(outcome)) followUps.push(job);
  }
  for (const { startedMs, finishedMs, seqs, resultsJson } of streaks) {
    runWithOwnValues(tx.sql, COMPLETE, seqs, resultsJson, startedMs, finishedMs, queue.jobs.maxStalls);
  }
  for (const { batch, completed } of members.values()) countMembers(tx, batch, { completed });
  // Only now does every settled job's row show that it has run, so that no follow-up can replace it or give it new data.
  if (followUps.length > 0) addJobs(tx, followUps);
  for (const source of settled) {
    tx.edit(source.name);
    if (queue.jobs.maxActive !== undefined) source.signals.jobs++;
    pruneExcess(tx, source, queue, settlements.length);
  }
  return held.map((row) => row !== undefined);
}

/** `members` gathers the completions of each batch, so that its row is written once. */
function completeTied(
  tx: Transaction,
  source: Source,
  seq: number,
  members: Map<string, { batch: BatchRef; completed: number }>,
): void {
  const ties = stopRunning(tx, source, seq);
  const batch = memberOf(ties);
  source.counts[COMPLETED]++;
  if (ties.sequence !== undefined) leaveSequence(tx, source, ties.sequence, seq);
  if (batch) members.set(batch.id, { batch, completed: (members.get(batch.id)?.completed ?? 0) + 1 });
}

function extendStreaks(streaks: Streak[], seq: number, resultJson: string, times: ReturnType<typeof timesOf>): void {
  const { startedMs, finishedMs } = times;
  const streak = streaks.at(-1);
  if (streak?.startedMs === startedMs && streak.finishedMs === finishedMs) {
    streak.seqs.push(seq);
    streak.resultsJson.push(resultJson);
  } else streaks.push({ startedMs, finishedMs, seqs: [seq], resultsJson: [resultJson] });
}

/** Ends the leases that are still held, a claim at a time. Gives the row of each, at the index of its settlement. */
function takeLeases(tx: Transaction, settlements: readonly Settlement[]): (HeldRow | undefined)[] {
  const claims: ClaimedTogether[] = [];
  for (const [index, { lease }] of settlements.entries()) {
    const seq = seqOfToken(lease.token);
    const claim = claimOf(claims, lease, seq);
    if (claim.indexBySeq.has(seq)) continue;
    claim.indexBySeq.set(seq, index);
    claim.first = Math.min(claim.first, seq);
    claim.last = Math.max(claim.last, seq);
  }
  const held = new Array<HeldRow | undefined>(settlements.length).fill(undefined);
  for (const claim of claims) {
    const rows = isAmongManyOthers(tx, claim) ? takeListed(tx, claim) : takeRange(tx, claim);
    for (const row of rows) held[claim.indexBySeq.get(row[0]) ?? -1] = row;
  }
  return held;
}

/** Jobs that take turns may lie far apart, and a range of them could hold the leases of every other key. */
function isAmongManyOthers(
  tx: Transaction,
  { source, leaseNumber, indexBySeq, first, last }: ClaimedTogether,
): boolean {
  if (!isTiedLease(leaseNumber)) return false;
  return Math.min(last - first, tx.source(source).counts[TIED_ACTIVE]) >= SCANS_PER_LOOKUP * indexBySeq.size;
}

function takeRange(tx: Transaction, { source, leaseNumber, indexBySeq, first, last }: ClaimedTogether): HeldRow[] {
  const sourceId = tx.source(source).idFor(isTiedLease(leaseNumber));
  const rows: HeldRow[] = [];
  let dropped = 0;
  const dropTaken = () => {
    const [from, to] = [rows[dropped], rows.at(-1)];
    if (from && to) tx.sql.run(DROP_RANGE, sourceId, leaseNumber, from[0], to[0]);
    dropped = rows.length;
  };
  // A job of the claim that still runs ends one range of leases to drop.
  for (const row of tx.sql.rows<HeldRow>(HELD, sourceId, leaseNumber, first, last)) {
    if (indexBySeq.has(row[0])) rows.push(row);
    else dropTaken();
  }
  dropTaken();
  return rows;
}

function takeListed(tx: Transaction, { source, leaseNumber, indexBySeq }: ClaimedTogether): HeldRow[] {
  const listed = [JSON.stringify([...indexBySeq.keys()]), tx.source(source).idFor(true), leaseNumber];
  const rows = tx.sql.rows<HeldRow>(HELD_LISTED, ...listed);
  tx.sql.run(DROP_LISTED, ...listed);
  return rows;
}

/** Finds the lease's claim among those seen so far, or adds it. */
function claimOf(claims: ClaimedTogether[], lease: Lease, seq: number): ClaimedTogether {
  const { source, token } = lease;
  const known = claims.findLast((each) => token.endsWith(each.ending) && each.source === source);
  if (known) return known;
  const [, leaseNumber] = fromToken(lease);
  const claim = { source, leaseNumber, ending: tokenEnding(leaseNumber), indexBySeq: new Map(), first: seq, last: seq };
  claims.push(claim);
  return claim;
}

/** The runner's times in steady time. They are kept between the claim and now, in case the clock has jumped since. */
function timesOf(tx: Transaction, { startedAtMs, finishedAtMs }: Omit<Settlement, "lease">, claimedMs: number) {
  const steady = (dayMs: number, latestMs: number) =>
    Math.max(claimedMs, Math.min(Math.floor(dayMs) - tx.skewMs, latestMs));
  const finishedMs = steady(finishedAtMs ?? Number.POSITIVE_INFINITY, tx.nowMs);
  return { startedMs: startedAtMs === undefined ? claimedMs : steady(startedAtMs, finishedMs), finishedMs };
}

/**
 * Stores the effect of an attempt that did not complete. The caller drops its lease, and has the source saved. A new
 * manager gives no queue, so the job's next claim is what brings its stalls back within `jobs.maxStalls`.
 */
export function endAttempt(
  tx: Transaction,
  queue: QueueConfig | undefined,
  source: Source,
  isTied: boolean,
  [seq, cancelled, claimedMs]: HeldRow,
  settlement: Omit<Settlement, "lease">,
): Effect {
  const effect = effectOf(settlement, cancelled === 1);
  const { startedMs, finishedMs } = timesOf(tx, settlement, claimedMs);
  recordAttempt(tx, seq, settlement, { startedMs, finishedMs });
  const isFinal = effect.state === "failed";
  const atMs = isFinal ? finishedMs : tx.nowMs + effect.delayMs;
  const ties = isTied ? stopRunning(tx, source, seq, effect.refundsRate ? claimedMs : undefined) : undefined;
  if (!isTied) source.counts[ACTIVE]--;
  let state: State = FAILED;
  if (isFinal) source.counts[FAILED]++;
  else state = ties ? source.admitTied(atMs, tx.nowMs) : source.admit(atMs, tx.nowMs, effect.keepsPlace);
  if (effect.holdMs > 0) source.opensMs = Math.max(source.opensMs, tx.nowMs + effect.holdMs);
  if (effect.refundsRate && queue?.jobs.rateLimit) {
    refundClaim(tx, queue, claimedMs);
    source.signals.jobs++;
  }
  tx.sql.run(
    END,
    state,
    atMs,
    isFinal || effect.keepsPlace ? null : atMs,
    effect.refundsRate ? null : startedMs,
    Number(effect.usesTry),
    Number(effect.countsStall),
    effect.error ? JSON.stringify(effect.error) : null,
    seq,
    queue?.jobs.maxStalls ?? Number.MAX_SAFE_INTEGER,
  );
  if (state === WAITING) joinLine(tx, [seq]);
  if (ties && state === TIED_WAITING) rejoinLane(tx, source, seq, ties, !effect.keepsPlace);
  if (ties && isFinal) giveUpTies(tx, source, seq, ties);
  return effect;
}

function rejoinLane(tx: Transaction, source: Source, seq: number, { key }: Ties, isArrival: boolean): void {
  const job = readJob(tx, seq);
  if (job) joinLane(tx, source, key, { place: [job.priority, job.dueMs, seq], readyMs: job.readyMs, isArrival });
}
