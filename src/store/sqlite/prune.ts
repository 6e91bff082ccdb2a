import type { QueueConfig, Retention } from "../../model/queue.ts";
import type { Transaction } from "./connection.ts";
import { COMPLETED, FAILED, ORDERED } from "./schema.ts";
import type { Source } from "./source.ts";
import { toMs } from "./steady-time.ts";

type Finished = typeof COMPLETED | typeof FAILED;

/** Settling prunes once this many jobs are past the count, so that small batches do not each pay for a delete. */
const SLACK_JOBS = 200;

const LISTED = "seq IN (SELECT value FROM json_each(?1))";
const SUMMARY = `json_group_array(seq), count(*), count(remembered), count(*) - count(data), count(progress)`;
const OLDEST = `SELECT ${SUMMARY} FROM (SELECT seq, remembered, data, progress FROM jobs
  WHERE source = ? AND state = ? AND ${ORDERED} AND at <= ? ORDER BY at, seq LIMIT ?)`;
const CHOSEN = `SELECT ${SUMMARY} FROM jobs WHERE ${LISTED}`;
const SPEND_IDS = `REPLACE INTO spent_ids SELECT source, id, remembered FROM jobs WHERE ${LISTED} AND remembered > ?2`;
const FORGET_IDS = `DELETE FROM spent_ids WHERE (source, id) IN (SELECT source, id FROM spent_ids WHERE expires <= ? LIMIT ?)`;
const DELETE_JOBS = `DELETE FROM jobs WHERE ${LISTED}`;
const DELETE_PAYLOADS = `DELETE FROM payloads WHERE ${LISTED}`;
const DELETE_CHECKPOINTS = `DELETE FROM checkpoints WHERE ${LISTED}`;

type Summary = [seqsJson: string, jobs: number, givenIds: number, payloads: number, reports: number];

export function retentions(queue: QueueConfig): [Finished, Retention][] {
  return [
    [COMPLETED, queue.jobs.keepCompleted],
    [FAILED, queue.jobs.keepFailed],
  ];
}

export function needsPruning(tx: Transaction, source: Source, state: Finished, keep: Retention): boolean {
  return source.counts[state] > keep.count || source.earliestMs(state) <= tx.nowMs - toMs(keep.seconds);
}

/** Removes up to `limit` jobs that are past either bound. Returns how many. */
export function prune(tx: Transaction, source: Source, state: Finished, keep: Retention, limit: number): number {
  if (!needsPruning(tx, source, state, keep)) return 0;
  const excess = removeOldest(tx, source, state, Math.min(source.counts[state] - keep.count, limit));
  return excess + removeOldest(tx, source, state, limit - excess, tx.nowMs - toMs(keep.seconds));
}

/** Each settlement pays for its own pruning and a little more, so retention keeps up with any drain rate. */
export function pruneExcess(tx: Transaction, source: Source, queue: QueueConfig, settled: number): void {
  for (const [state, keep] of retentions(queue)) {
    const excess = source.counts[state] - keep.count;
    if (excess >= SLACK_JOBS) removeOldest(tx, source, state, Math.min(excess, settled + SLACK_JOBS));
  }
}

/** Deletes jobs and all that belongs to them. The caller keeps the counts. */
export function deleteJobs(tx: Transaction, seqs: readonly number[]): void {
  deleteSummarised(tx, tx.sql.row<Summary>(CHOSEN, JSON.stringify(seqs)));
}

export function forgetSpentIds(tx: Transaction, limit: number): void {
  tx.sql.run(FORGET_IDS, tx.nowMs, limit);
}

function removeOldest(
  tx: Transaction,
  source: Source,
  state: Finished,
  limit: number,
  untilMs = Number.MAX_SAFE_INTEGER,
) {
  if (limit <= 0) return 0;
  const removed = deleteSummarised(tx, tx.sql.row<Summary>(OLDEST, source.id, state, untilMs, limit));
  tx.edit(source.name).counts[state] -= removed;
  return removed;
}

function deleteSummarised(tx: Transaction, summary: Summary | undefined): number {
  if (!summary) return 0;
  const [seqsJson, jobs, givenIds, payloads, reports] = summary;
  if (givenIds > 0) {
    tx.sql.run(SPEND_IDS, seqsJson, tx.nowMs);
    forgetSpentIds(tx, 2 * givenIds);
  }
  if (payloads > 0) tx.sql.run(DELETE_PAYLOADS, seqsJson);
  if (reports > 0) tx.sql.run(DELETE_CHECKPOINTS, seqsJson);
  tx.sql.run(DELETE_JOBS, seqsJson);
  return jobs;
}
