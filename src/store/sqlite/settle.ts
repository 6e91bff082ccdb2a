import type { PlainError } from "../../model/errors.ts";
import type { QueueConfig } from "../../model/queue.ts";
import type { Outcome, Settlement } from "../ports.ts";
import { addJobs } from "./add.ts";
import type { Transaction } from "./connection.ts";
import { fromToken } from "./ids.ts";
import { pruneExcess } from "./prune.ts";
import { ACTIVE, COMPLETED, FAILED, WAITING } from "./schema.ts";
import type { Source } from "./source.ts";

export const CANCELLED: PlainError = { message: "cancelled" };

// While a job is active, `at` is when it was claimed. Keeping the runner's times between that and now undoes
// any jump of the clock since they were read.
const COMPLETE = `UPDATE OR FAIL jobs SET state = ${COMPLETED}, lease = NULL, expires = NULL, error = NULL, result = ?1,
    started = max(at, coalesce(?2, at)), at = max(at, ?3)
  WHERE seq = ?4 AND lease = ?5 AND source = ?6`;
const HELD = "SELECT seq, cancelled, at, due FROM jobs WHERE seq = ? AND lease = ? AND source = ?";
const END = `UPDATE OR FAIL jobs SET state = ?1, rank = iif(?1 = ${WAITING}, priority, 0), at = ?2, lease = NULL, expires = NULL,
    due = coalesce(?3, due), ready = iif(?3 IS NULL, ready, NULL), started = ?4,
    attempts = attempts - ?5, stalls = stalls + ?6, error = coalesce(?7, error)
  WHERE seq = ?8`;

export type HeldRow = [seq: number, cancelled: number, claimedMs: number, dueMs: number];
type Unfinished = Exclude<Outcome, { kind: "completed" }>;

/** In steady time, and not after now. */
interface Times {
  startedMs: number | null;
  finishedMs: number;
}

export function settleJobs(tx: Transaction, queue: QueueConfig, settlements: readonly Settlement[]): boolean[] {
  const settled = new Set<Source>();
  const accepted = settlements.map((settlement) => {
    const source = tx.source(settlement.lease.queue);
    if (!settleOne(tx, source, settlement)) return false;
    settled.add(source);
    return true;
  });
  for (const source of settled) {
    tx.edit(source.name);
    if (queue.jobs.maxActive !== undefined) source.signals.jobs++;
    pruneExcess(tx, source, queue, settlements.length);
  }
  return accepted;
}

function settleOne(tx: Transaction, source: Source, settlement: Settlement): boolean {
  const { outcome } = settlement;
  const [seq, leaseNumber] = fromToken(settlement.lease);
  const times = timesOf(tx, settlement);
  if (outcome.kind !== "completed") {
    const row = tx.sql.row<HeldRow>(HELD, seq, leaseNumber, source.id);
    if (row) endAttempt(tx, source, row, outcome, times);
    return row !== undefined;
  }
  if (!tx.sql.run(COMPLETE, outcome.resultJson, times.startedMs, times.finishedMs, seq, leaseNumber, source.id)) {
    return false;
  }
  source.move(ACTIVE, COMPLETED);
  if (outcome.followUps.length > 0) addJobs(tx, outcome.followUps);
  return true;
}

function timesOf(tx: Transaction, { startedAtMs, finishedAtMs }: Settlement): Times {
  const finishedMs = finishedAtMs === undefined ? tx.nowMs : Math.min(Math.floor(finishedAtMs) - tx.skewMs, tx.nowMs);
  const startedMs = startedAtMs === undefined ? null : Math.min(Math.floor(startedAtMs) - tx.skewMs, finishedMs);
  return { startedMs, finishedMs };
}

/** Ends an attempt that did not complete. The caller has the source in edit. */
export function endAttempt(tx: Transaction, source: Source, row: HeldRow, outcome: Unfinished, times: Times): void {
  const [seq, cancelled, claimedMs, dueMs] = row;
  const cause = outcome.kind === "failed" ? outcome.cause : outcome.kind;
  const usesTry = cause === undefined || cause === "retry";
  const neverRan = times.startedMs === null && (cause === "released" || cause === "unrun");
  const startedMs = neverRan ? null : Math.max(claimedMs, times.startedMs ?? claimedMs);
  const store = (state: number, atMs: number, newDueMs: number | null, error?: PlainError) => {
    const errorJson = error ? JSON.stringify(error) : null;
    tx.sql.run(END, state, atMs, newDueMs, startedMs, Number(!usesTry), Number(cause === "stalled"), errorJson, seq);
  };
  const error = "error" in outcome ? outcome.error : undefined;
  if (outcome.kind === "deferred" && outcome.holdQueue) {
    source.opensMs = Math.max(source.opensMs, tx.nowMs + Math.round(outcome.delayMs));
  }
  if (outcome.kind === "failed" || cancelled) {
    source.move(ACTIVE, FAILED);
    store(FAILED, Math.max(claimedMs, times.finishedMs), null, outcome.kind === "failed" ? error : CANCELLED);
  } else if ("delayMs" in outcome) {
    const newDueMs = tx.nowMs + Math.max(0, Math.round(outcome.delayMs));
    source.counts[ACTIVE]--;
    store(source.admit(newDueMs, tx.nowMs), newDueMs, newDueMs, error);
  } else {
    source.move(ACTIVE, WAITING);
    source.signals.jobs++;
    store(WAITING, dueMs, null, error);
  }
}
