import type { QueueConfig } from "../../model/queue.ts";
import type { Claim, ClaimedJob } from "../ports.ts";
import type { Transaction } from "./connection.ts";
import { newLeaseNumber, toToken } from "./ids.ts";
import { RateWindow } from "./rate-window.ts";
import { ACTIVE, DATA, DELAYED, WAITING } from "./schema.ts";
import type { Source } from "./source.ts";
import { toMs } from "./steady-time.ts";

/** The fewest due jobs that a claim takes in before it chooses among them. */
const DUE_BATCH = 1000;
/** Below this many jobs, a statement for each is quicker than one for the list. */
const LISTED_FROM = 8;

type Row = [
  seq: number,
  id: string,
  name: string,
  data: string,
  checkpoint: string | null,
  options: string | null,
  attempts: number,
  stalls: number,
  priority: number,
  enqueuedMs: number,
  readyMs: number,
];

const NEXT = `SELECT seq, id, name, ${DATA},
    iif(progress IS NULL, NULL, (SELECT json FROM checkpoints WHERE checkpoints.seq = jobs.seq)),
    options, attempts, stalls, priority, enqueued, coalesce(ready, due)
  FROM jobs WHERE source = ? AND state = ${WAITING} ORDER BY rank, at, seq LIMIT ?`;
const LEASE = `UPDATE OR FAIL jobs SET state = ${ACTIVE}, rank = 0, at = ?1, started = ?1, lease = ?2, expires = ?3,
    spare = NULL, attempts = attempts + 1, ready = iif(?4 > coalesce(ready, due), ?4, ready)`;
const LEASE_ONE = `${LEASE} WHERE seq = ?5`;
const LEASE_LISTED = `${LEASE} WHERE seq IN (SELECT value FROM json_each(?5))`;
const TAKE_IN = `UPDATE OR FAIL jobs SET state = ${WAITING}, rank = priority WHERE seq IN (
    SELECT seq FROM jobs WHERE source = ? AND state = ${DELAYED} AND rank = 0 AND at <= ? ORDER BY at, seq LIMIT ?
  ) RETURNING at`;

export function claimJobs(tx: Transaction, queue: QueueConfig, count: number): Claim {
  const sources = queue.sources.map((name) => tx.source(name));
  const window = RateWindow.of(tx, queue);
  const room = Math.min(count, activeRoom(queue, sources), window?.room() ?? count);
  const jobs: ClaimedJob[] = [];
  for (const source of sources) {
    const wanted = room - jobs.length;
    if (wanted <= 0 || !source.isOpen(tx.nowMs)) continue;
    takeInDue(tx, source, Math.max(wanted, DUE_BATCH));
    if (source.counts[WAITING] === 0) continue;
    const rows = tx.sql.rows<Row>(NEXT, source.id, wanted);
    if (window) passThrough(tx, window, rows);
    lease(tx, tx.edit(source.name), rows, queue, jobs);
  }
  const againMs = nextChanceMs(tx, queue, sources, window);
  return Number.isFinite(againMs) ? { jobs, againInMs: Math.max(0, againMs - tx.nowMs) } : { jobs };
}

/** Makes due jobs wait, earliest first. Returns how many. */
export function takeInDue(tx: Transaction, source: Source, limit: number): number {
  if (source.earliestMs(DELAYED) > tx.nowMs) return 0;
  tx.edit(source.name);
  const rows = tx.sql.rows<[dueMs: number]>(TAKE_IN, source.id, tx.nowMs, limit);
  for (const [dueMs] of rows) source.leaveDelayed(dueMs, tx.nowMs);
  source.counts[WAITING] += rows.length;
  return rows.length;
}

/** How many more jobs `maxActive` lets run. */
export function activeRoom(queue: QueueConfig, sources: readonly Source[]): number {
  const { maxActive = Number.POSITIVE_INFINITY } = queue.jobs;
  return Math.max(0, maxActive - sources.reduce((sum, source) => sum + source.counts[ACTIVE], 0));
}

/** Spends the window's room on these jobs, none of which was ready before the window had room for it. */
function passThrough(tx: Transaction, window: RateWindow, rows: Row[]): void {
  for (const [index, allowedMs] of window.allowedFromMs(rows.length).entries()) {
    const row = rows[index];
    if (!row || allowedMs <= row[10]) continue;
    row[10] = allowedMs;
    tx.sql.run("UPDATE OR FAIL jobs SET ready = ? WHERE seq = ?", allowedMs, row[0]);
  }
  window.take(rows.length);
}

function lease(tx: Transaction, source: Source, rows: Row[], queue: QueueConfig, into: ClaimedJob[]): void {
  const leaseNumber = newLeaseNumber();
  const expiresMs = tx.nowMs + toMs(queue.jobs.leaseSeconds);
  const terms = [tx.nowMs, leaseNumber, expiresMs, source.opensMs];
  if (rows.length < LISTED_FROM) for (const [seq] of rows) tx.sql.run(LEASE_ONE, ...terms, seq);
  else tx.sql.run(LEASE_LISTED, ...terms, JSON.stringify(rows.map(([seq]) => seq)));
  source.move(WAITING, ACTIVE, rows.length);
  for (const [seq, id, name, dataJson, checkpoint, options, attempts, stalls, priority, enqueuedMs, readyMs] of rows) {
    const job: ClaimedJob = {
      queue: source.name,
      id: JSON.parse(id),
      token: toToken(seq, leaseNumber),
      name: JSON.parse(name),
      dataJson,
      attempt: attempts + 1,
      stalls,
      enqueuedAtMs: enqueuedMs + tx.skewMs,
      readyAtMs: Math.min(Math.max(readyMs, source.opensMs), tx.nowMs) + tx.skewMs,
    };
    if (priority > 0) job.priority = priority;
    if (checkpoint !== null) job.checkpointJson = checkpoint;
    into.push(options === null ? job : Object.assign(job, JSON.parse(options)));
  }
}

/** Infinity when only a change can bring one. */
function nextChanceMs(tx: Transaction, queue: QueueConfig, sources: Source[], window: RateWindow | undefined): number {
  let chanceMs = Number.POSITIVE_INFINITY;
  if (activeRoom(queue, sources) === 0) return chanceMs;
  for (const source of sources) {
    if (source.paused) continue;
    const readyMs = source.counts[WAITING] > 0 ? tx.nowMs : source.earliestMs(DELAYED);
    chanceMs = Math.min(chanceMs, Math.max(readyMs, source.opensMs));
  }
  return Math.max(chanceMs, ...(window?.allowedFromMs(1) ?? []));
}
