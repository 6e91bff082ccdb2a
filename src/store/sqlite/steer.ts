import type { Transaction } from "./connection.ts";
import { findJob } from "./ids.ts";
import { joinLine, leaveLine } from "./line.ts";
import { deleteJobs } from "./prune.ts";
import { ACTIVE, COMPLETED, DELAYED, FAILED, type State, WAITING } from "./schema.ts";
import { CANCELLED } from "./settle.ts";

const REVIVE = `UPDATE OR FAIL jobs SET state = ${WAITING}, at = ?1, due = ?1, ready = NULL, started = NULL,
  attempts = 0, stalls = 0 WHERE seq = ?2`;
const FAIL = `UPDATE OR FAIL jobs SET state = ${FAILED}, at = ?, error = ? WHERE seq = ?`;
const FIND = `SELECT seq, iif(lease IS NULL, state, ${ACTIVE}), at
  FROM jobs LEFT JOIN leases USING (source, seq) WHERE jobs.seq = ?`;

type Found = [seq: number, state: State, atMs: number];

export function retryJobs(tx: Transaction, source: string, ids: readonly string[]): number {
  const failed = findAll(tx, source, ids).filter(([, state]) => state === FAILED);
  for (const job of failed) {
    countOut(tx, source, job);
    tx.edit(source).admit(tx.nowMs, tx.nowMs);
    tx.sql.run(REVIVE, tx.nowMs, job[0]);
    joinLine(tx, [job[0]]);
  }
  return failed.length;
}

export function removeJobs(tx: Transaction, source: string, ids: readonly string[]): number {
  const idle = findAll(tx, source, ids).filter(([, state]) => state !== ACTIVE);
  for (const job of idle) countOut(tx, source, job);
  const seqs = idle.map(([seq]) => seq);
  deleteJobs(tx, seqs);
  return seqs.length;
}

export function cancelJob(tx: Transaction, source: string, id: string): boolean {
  const [job] = findAll(tx, source, [id]);
  if (!job || job[1] >= COMPLETED) return false;
  const [seq, state] = job;
  if (state === ACTIVE) {
    tx.sql.run("UPDATE leases SET cancelled = 1 WHERE source = ? AND seq = ?", tx.source(source).id, seq);
    tx.edit(source).signals.cancelled++;
  } else {
    tx.sql.run(FAIL, tx.nowMs, JSON.stringify(CANCELLED), seq);
    countOut(tx, source, job);
    tx.edit(source).counts[FAILED]++;
  }
  return true;
}

export function setPaused(tx: Transaction, names: readonly string[], paused: boolean): void {
  for (const name of names) {
    if (tx.source(name).paused === paused) continue;
    const source = tx.edit(name);
    source.paused = paused;
    source.signals.paused++;
    if (paused) continue;
    source.opensMs = Math.max(source.opensMs, tx.nowMs);
    source.signals.jobs++;
  }
}

function findAll(tx: Transaction, source: string, ids: readonly string[]): Found[] {
  const sourceId = tx.source(source).id;
  return [...new Set(ids)].flatMap((id) => {
    const seq = findJob(tx, sourceId, id);
    return seq === undefined ? [] : tx.sql.rows<Found>(FIND, seq);
  });
}

function countOut(tx: Transaction, name: string, [seq, state, atMs]: Found): void {
  const source = tx.edit(name);
  if (state === WAITING) leaveLine(tx, seq);
  if (state === DELAYED) source.leaveDelayed(atMs, tx.nowMs);
  else source.counts[state]--;
}
