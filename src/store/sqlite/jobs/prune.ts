import type { QueueConfig, Retention } from "../../../model/queue.ts";
import { STEP_BOUNDS } from "../../rules.ts";
import { type OnRows, onRows, runOnRows } from "../database/job-rows.ts";
import type { Source } from "../database/source.ts";
import { toMs } from "../database/steady-time.ts";
import type { Transaction } from "../database/transaction.ts";
import { CHECKPOINT_BYTES, COMPLETED, FAILED, ORDERED, PAYLOAD_BYTES, STORY_BYTES } from "../schema.ts";

type Finished = typeof COMPLETED | typeof FAILED;

/** Settling prunes once this many jobs are past the count, so that small batches do not each pay for a delete. */
const SLACK_JOBS = 200;
const ANY_AGE_MS = Number.MAX_SAFE_INTEGER;

const LISTED = "seq IN (SELECT value FROM json_each(?1))";
const OLDEST = `SELECT json_group_array(seq), count(*), count(remembered), count(payload), count(checkpoint),
    total(payload) + total(checkpoint) + total(inside), min(seq), max(seq)
  FROM (SELECT seq, remembered, iif(data IS NULL, ${PAYLOAD_BYTES}, NULL) AS payload, ${CHECKPOINT_BYTES} AS checkpoint,
      coalesce(octet_length(result), octet_length(error), 0) + ${STORY_BYTES} AS inside
    FROM jobs WHERE source = ? AND state = ? AND ${ORDERED} AND at <= ? ORDER BY at, seq LIMIT ?)`;
const SPEND_IDS = `REPLACE INTO spent_ids SELECT source, id, remembered FROM jobs WHERE ${LISTED} AND remembered > ?2`;
const FORGET_IDS = `DELETE FROM spent_ids WHERE (source, id) IN (SELECT source, id FROM spent_ids WHERE expires <= ? LIMIT ?)`;
const DELETE_JOBS = onRows("DELETE FROM jobs");
const DELETE_PAYLOADS = onRows("DELETE FROM payloads");
const DELETE_CHECKPOINTS = onRows("DELETE FROM checkpoints");

type Summary = [
  seqsJson: string,
  jobs: number,
  givenIds: number,
  payloads: number,
  checkpoints: number,
  bytes: number,
  first: number,
  last: number,
];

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

/** Deletes a job and all that belongs to it. The caller keeps the counts. */
export function deleteJob(tx: Transaction, seq: number, remembersId: boolean): void {
  deleteSummarised(tx, [`[${seq}]`, 1, Number(remembersId), 1, 1, 0, seq, seq]);
}

export function forgetSpentIds(tx: Transaction, limit: number): void {
  tx.sql.run(FORGET_IDS, tx.nowMs, limit);
}

/** Deleting a job reads all its pages, so large jobs go a few at a time, for as long as one step may last. */
function removeOldest(tx: Transaction, source: Source, state: Finished, limit: number, untilMs = ANY_AGE_MS) {
  let removed = 0;
  for (let size = limit; removed < limit; ) {
    const summary = tx.sql.row<Summary>(OLDEST, source.id, state, untilMs, Math.min(size, limit - removed));
    if (!summary?.[1]) break;
    const { 1: jobs, 5: bytes } = summary;
    if (bytes > STEP_BOUNDS.bytes && jobs > 1) {
      size = Math.max(1, Math.floor((jobs * STEP_BOUNDS.bytes) / bytes));
      continue;
    }
    deleteSummarised(tx, summary);
    tx.edit(source.name).counts[state] -= jobs;
    removed += jobs;
    if (tx.isOverdue()) break;
  }
  return removed;
}

function deleteSummarised(tx: Transaction, summary: Summary): void {
  const [seqsJson, jobs, givenIds, payloads, checkpoints, , first, last] = summary;
  if (givenIds > 0) {
    tx.sql.run(SPEND_IDS, seqsJson, tx.nowMs);
    forgetSpentIds(tx, 2 * givenIds);
  }
  // Jobs mostly finish in the order they were added, and then need no list.
  const seqs: number[] | undefined = last - first + 1 === jobs ? undefined : JSON.parse(seqsJson);
  const run = (statement: OnRows) =>
    seqs ? runOnRows(tx.sql, statement, seqs) : tx.sql.run(statement.range, first, last);
  if (payloads > 0) run(DELETE_PAYLOADS);
  if (checkpoints > 0) run(DELETE_CHECKPOINTS);
  run(DELETE_JOBS);
}
