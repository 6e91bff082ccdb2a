// A batch is one row of counts. Its members name it, and it names none of them, so pruning a job never concerns it.

import type { BatchView } from "../../../model/api/views.ts";
import type { BatchCounts, NewJob } from "../../../model/job.ts";
import { BATCH_KEPT_MS } from "../../admission.ts";
import { toBatchView } from "../../drivers.ts";
import type { Transaction } from "../database/transaction.ts";
import { BLOCKED } from "../schema.ts";
import { findJob } from "./ids.ts";
import { readJob, unblock } from "./stored-job.ts";

/** `source` is where the batch belongs. */
export type BatchRef = { id: string; source: string };

type Row = [
  id: string,
  total: number,
  completed: number,
  failed: number,
  createdMs: number,
  endedMs: number | null,
  onEndSource: string | null,
];

const SELECT = "SELECT id, total, completed, failed, created, ended, on_end_source FROM batches WHERE source = ?";
const BY_ID = `${SELECT} AND id = ?`;
const OLDEST_OPEN = `${SELECT} AND ended IS NULL ORDER BY rowid LIMIT ?`;
const CREATE = "INSERT INTO batches (source, id, created, on_end_source) VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING";
const COUNT = `UPDATE OR FAIL batches SET total = total + ?, completed = completed + ?, failed = failed + ?
  WHERE source = ? AND id = ? AND ended IS NULL`;
const END = "UPDATE OR FAIL batches SET ended = ? WHERE source = ? AND id = ?";
const SET_OPTIONS = "UPDATE OR FAIL jobs SET options = ? WHERE seq = ?";
const FORGET = "DELETE FROM batches WHERE rowid IN (SELECT rowid FROM batches WHERE ended <= ? LIMIT ?)";

/** When the oldest batch that has ended is to be forgotten. */
export const FIRST_BATCH_EXPIRY = `SELECT min(ended) + ${BATCH_KEPT_MS} FROM batches WHERE ended IS NOT NULL`;

/** Stores the batches of jobs that have just been added. `added` says of each job whether it was stored. */
export function addBatches(tx: Transaction, jobs: readonly NewJob[], added: readonly boolean[]): void {
  const batches = new Map<string, { batch: BatchRef; total: number; onEndSource: string | null }>();
  for (const [index, { batch, source }] of jobs.entries()) {
    if (!batch) continue;
    const found = batches.get(batch.id) ?? { batch, total: 0, onEndSource: null };
    batches.set(batch.id, found);
    if (batch.isEnd) found.onEndSource = source;
    else if (added[index]) found.total++;
  }
  for (const { batch, total, onEndSource } of batches.values()) {
    tx.sql.run(CREATE, tx.edit(batch.source).id, JSON.stringify(batch.id), tx.nowMs, onEndSource);
    countMembers(tx, batch, { total });
  }
  // Each new batch pays for forgetting old ones, so that this keeps up at any rate.
  forgetBatches(tx, 2 * batches.size);
}

/** Adds to the counts of a batch that is open, and ends it if no member is left. One that has ended stays as it is. */
export function countMembers(tx: Transaction, batch: BatchRef, more: Partial<Omit<BatchCounts, "id">>): void {
  const where = [tx.source(batch.source).id, JSON.stringify(batch.id)];
  const isOpen = tx.sql.run(COUNT, more.total ?? 0, more.completed ?? 0, more.failed ?? 0, ...where) > 0;
  const row = isOpen ? tx.sql.row<Row>(BY_ID, ...where) : undefined;
  if (!row) return;
  const [, total, completed, failed, , , onEndSource] = row;
  if (completed + failed < total) return;
  tx.sql.run(END, tx.nowMs, ...where);
  if (onEndSource !== null) releaseOnEnd(tx, onEndSource, { id: batch.id, total, completed, failed });
}

/** A job that was cancelled gets the counts too, in case it is retried. */
function releaseOnEnd(tx: Transaction, sourceName: string, counts: BatchCounts): void {
  const job = readJob(tx, findJob(tx, tx.source(sourceName).id, counts.id));
  if (!job?.options.ties?.batch?.isEnd) return;
  tx.sql.run(SET_OPTIONS, JSON.stringify({ ...job.options, batch: counts }), job.seq);
  if (job.state === BLOCKED) unblock(tx, tx.edit(sourceName), job);
}

export function forgetBatches(tx: Transaction, limit: number): void {
  tx.sql.run(FORGET, tx.nowMs - BATCH_KEPT_MS, limit);
}

export function getBatch(tx: Transaction, source: string, id: string): BatchView | undefined {
  const row = tx.sql.row<Row>(BY_ID, tx.source(source).id, JSON.stringify(id));
  return row && (row[5] ?? tx.nowMs) > tx.nowMs - BATCH_KEPT_MS ? toView(tx, source, row) : undefined;
}

export function openBatches(tx: Transaction, source: string, limit: number): BatchView[] {
  return tx.sql.rows<Row>(OLDEST_OPEN, tx.source(source).id, limit).map((row) => toView(tx, source, row));
}

function toView({ skewMs }: Transaction, queue: string, row: Row): BatchView {
  const [idJson, total, completed, failed, createdMs, endedMs, onEndSource] = row;
  const times = { createdAt: createdMs + skewMs, endedAt: endedMs === null ? null : endedMs + skewMs };
  return toBatchView(queue, { id: JSON.parse(idJson), total, completed, failed, ...times, endSource: onEndSource });
}
