import { Buffer } from "node:buffer";
import type { QueueConfig } from "../../../model/queue.ts";
import type { Claim, ClaimedJob } from "../../ports.ts";
import { activeRoom, CLAIM_BOUNDS } from "../../rules.ts";
import { OWN_VALUE, onRows, runWithOwnValues } from "../database/job-rows.ts";
import type { Source } from "../database/source.ts";
import { parseText } from "../database/sql.ts";
import { toMs } from "../database/steady-time.ts";
import type { Transaction } from "../database/transaction.ts";
import { balanceKeys } from "../keys/balance.ts";
import { takeOutClaimed } from "../keys/lane.ts";
import { nextLetInMs, reviewKeys } from "../keys/review.ts";
import { type Choice, chooseInTurns, takeTurns } from "../keys/turns.ts";
import { ACTIVE, CHECKPOINT_BYTES, STORY_BYTES, TIED_ACTIVE, TIED_WAITING, WAITING } from "../schema.ts";
import { newLeaseNumber, tokenEnding } from "./ids.ts";
import { takeInDue } from "./line.ts";
import { type Options, parseKeyedOptions, parseOptions } from "./options.ts";
import { type RateWindow, rateWindowOf } from "./rate-window.ts";

/** The fewest due jobs that a claim takes in before it chooses among them. */
const DUE_BATCH = 1000;

type Row = [
  seq: number,
  id: string,
  name: string,
  dataOrItsBytes: string | number,
  checkpointBytes: number | null,
  options: string | null,
  attempts: number,
  stalls: number,
  priority: number,
  enqueuedMs: number,
  readyMs: number,
  dueMs: number,
  storyBytes: number,
];

/** Data that is no longer than the first parameter comes with its row. Of longer data only the size does, until it is known to fit. */
const COLUMNS = `seq, jobs.id, name,
  coalesce(data, (SELECT iif(octet_length(json) <= ?, json, octet_length(json)) FROM payloads WHERE seq = jobs.seq)),
  ${CHECKPOINT_BYTES}, options, attempts, stalls, priority, enqueued, coalesce(ready, due), due, ${STORY_BYTES}`;
const NEXT = `SELECT ${COLUMNS} FROM line CROSS JOIN jobs USING (seq)
  WHERE line.source = ? ORDER BY rank, line.at, line.seq LIMIT ?`;
const CHOSEN = `SELECT ${COLUMNS} FROM json_each(?) AS chosen CROSS JOIN jobs ON seq = chosen.value`;
const LEASE_TIED = "INSERT OR FAIL INTO leases SELECT ?, value, ?, ?, ?, 0 FROM json_each(?)";
const LEASE = `INSERT OR FAIL INTO leases SELECT source, seq, ?, ?, ?, 0 FROM line
  WHERE source = ? ORDER BY rank, at, seq LIMIT ?`;
const LEAVE_LINE = "DELETE FROM line WHERE source = ? AND (rank, at, seq) <= (+?, +?, +?)";
const SET_READY = onRows(`UPDATE OR FAIL jobs SET ready = ${OWN_VALUE}`);
const SET_STALLS = "UPDATE jobs SET stalls = ? WHERE seq = ?";
const PAYLOAD = "SELECT json FROM payloads WHERE seq = ?";
const CHECKPOINT = "SELECT json FROM checkpoints WHERE seq = ?";

export function claimJobs(tx: Transaction, queue: QueueConfig, count: number, maxBytes = CLAIM_BOUNDS.bytes): Claim {
  const sources = queue.sources.map((name) => tx.source(name));
  const window = rateWindowOf(tx, queue);
  const room = Math.min(count, CLAIM_BOUNDS.jobs, activeRoom(queue, activeIn(sources)), window?.room() ?? count);
  let bytesLeft = Math.min(maxBytes, CLAIM_BOUNDS.bytes);
  const jobs: ClaimedJob[] = [];
  if (count > 0) for (const source of sources) reviewKeys(tx, source, queue);
  for (const source of sources) {
    const wanted = room - jobs.length;
    if (wanted <= 0 || !source.isOpen(tx.nowMs)) continue;
    takeInDue(tx, source, Math.max(wanted, DUE_BATCH));
    balanceKeys(tx, source);
    const choices = source.tiedLetIn() > 0 ? chooseInTurns(tx, tx.edit(source.name), wanted) : undefined;
    if ((choices?.length ?? source.counts[WAITING]) === 0) continue;
    const bytesEach = Math.floor(bytesLeft / (choices?.length ?? Math.min(wanted, source.counts[WAITING])));
    const rows = choices
      ? tx.sql.rows<Row>(CHOSEN, bytesEach, JSON.stringify(choices.map(({ place }) => place[2])))
      : tx.sql.rows<Row>(NEXT, bytesEach, source.id, wanted);
    const tooMuch = rows.findIndex((row, index) => {
      bytesLeft -= bytesOf(row);
      return bytesLeft < 0 && jobs.length + index > 0;
    });
    if (tooMuch === 0) break;
    if (tooMuch > 0) rows.length = tooMuch;
    const kept = choices?.slice(0, rows.length);
    const leaseNumber = lease(tx, tx.edit(source.name), rows, kept, queue);
    postponeReady(tx, source, rows, window?.allowedFromMs(rows.length));
    window?.take(rows.length);
    describe(tx, source, rows, kept, leaseNumber, queue, jobs);
    if (bytesLeft < 0) break;
  }
  const againMs = nextChanceMs(tx, queue, sources, window);
  return Number.isFinite(againMs) ? { jobs, againInMs: Math.max(0, againMs - tx.nowMs) } : { jobs };
}

function bytesOf(row: Row): number {
  const { 3: data, 4: checkpointBytes, 5: options } = row;
  const dataBytes = typeof data === "number" ? data : Buffer.byteLength(data);
  return dataBytes + (checkpointBytes ?? 0) + (options === null ? 0 : Buffer.byteLength(options)) + row[12];
}

function activeIn(sources: readonly Source[]): number {
  return sources.reduce((sum, source) => sum + source.activeJobs(), 0);
}

/** No job was ready before its source opened, or before the rate limit had room for it. */
function postponeReady(tx: Transaction, source: Source, rows: Row[], allowedMs: number[] | undefined): void {
  const seqs: number[] = [];
  const timesMs: number[] = [];
  let index = 0;
  for (const row of rows) {
    const readyMs = Math.max(source.opensMs, allowedMs?.[index++] ?? source.opensMs);
    if (readyMs <= row[10]) continue;
    row[10] = readyMs;
    seqs.push(row[0]);
    timesMs.push(readyMs);
  }
  runWithOwnValues(tx.sql, SET_READY, seqs, timesMs);
}

/** Returns the lease number. `choices` has an entry for each row. Without it, the rows are the first of the plain line. */
function lease(
  tx: Transaction,
  source: Source,
  rows: Row[],
  choices: Choice[] | undefined,
  queue: QueueConfig,
): number {
  const leaseNumber = newLeaseNumber();
  const expiresMs = tx.nowMs + toMs(queue.jobs.leaseSeconds);
  const plain = choices ? rows.filter((_, index) => !choices[index]?.isTied) : rows;
  const last = plain.at(-1);
  if (last) {
    const [lastSeq, lastPriority, lastDueMs] = [last[0], last[8], last[11]];
    tx.sql.run(LEASE, leaseNumber, tx.nowMs, expiresMs, source.id, plain.length);
    tx.sql.run(LEAVE_LINE, source.id, lastPriority, lastDueMs, lastSeq);
    source.move(WAITING, ACTIVE, plain.length);
  }
  if (choices) {
    const tiedRows = rows.filter((_, index) => choices[index]?.isTied).sort((a, b) => a[0] - b[0]);
    const tied = tiedRows.map((row) => row[0]);
    tx.sql.run(LEASE_TIED, source.idFor(true), -leaseNumber, tx.nowMs, expiresMs, JSON.stringify(tied));
    takeOutClaimed(
      tx,
      source,
      tied,
      tiedRows.map((row) => row[10]),
    );
    source.move(TIED_WAITING, TIED_ACTIVE, tied.length);
    takeTurns(tx, source, choices);
  }
  return leaseNumber;
}

function describe(
  tx: Transaction,
  source: Source,
  rows: Row[],
  choices: Choice[] | undefined,
  leaseNumber: number,
  queue: QueueConfig,
  into: ClaimedJob[],
): void {
  const [ending, tiedEnding] = [tokenEnding(leaseNumber), tokenEnding(-leaseNumber)];
  let index = 0;
  // Neighbours mostly have one name. Sharing the string spares every later lookup by name from hashing it anew.
  let [storedName, name] = ["", ""];
  for (const row of rows) {
    // Reading by index is quicker than unpacking a list, which goes through an iterator.
    const { 0: seq, 1: id, 2: nameJson, 3: data, 4: checkpointBytes, 5: options, 6: attempts, 7: stalls } = row;
    const { 8: priority, 9: enqueuedMs, 10: readyMs } = row;
    if (nameJson !== storedName) [storedName, name] = [nameJson, JSON.parse(nameJson)];
    const choice = choices?.[index++];
    const isTied = choice?.isTied;
    const job: ClaimedJob = {
      source: source.name,
      id: parseText(id),
      token: seq + (isTied ? tiedEnding : ending),
      name,
      dataJson: typeof data === "string" ? data : (tx.sql.row<[string]>(PAYLOAD, seq)?.[0] ?? "null"),
      attempt: attempts + 1,
      stalls: Math.min(stalls, queue.jobs.maxStalls),
      enqueuedAtMs: enqueuedMs + tx.skewMs,
      readyAtMs: Math.min(readyMs, tx.nowMs) + tx.skewMs,
    };
    if (priority > 0) job.priority = priority;
    if (row[12] > 0) job.storyBytes = row[12];
    if (job.stalls < stalls) tx.sql.run(SET_STALLS, job.stalls, seq);
    if (checkpointBytes !== null) job.checkpointJson = tx.sql.row<[string]>(CHECKPOINT, seq)?.[0];
    into.push(job);
    if (options === null) continue;
    const key = choice?.giver.key;
    const parsed = key ? parseKeyedOptions(options, key.text) : parseOptions(options);
    applyOptions(job, parsed);
    if (isTied && parsed.ties) source.claimedTies.set(seq, parsed.ties);
  }
}

function applyOptions(job: ClaimedJob, { tries, timeoutSeconds, backoffSeconds, meta, batch }: Options): void {
  if (tries !== undefined) job.tries = tries;
  if (timeoutSeconds !== undefined) job.timeoutSeconds = timeoutSeconds;
  if (backoffSeconds !== undefined) job.backoffSeconds = backoffSeconds;
  if (meta) job.meta = meta;
  if (batch) job.batch = batch;
}

/** When a claim could next give a job. Infinity if only a change, such as a new job or a resume, can bring that about. */
function nextChanceMs(tx: Transaction, queue: QueueConfig, sources: Source[], window: RateWindow): number {
  let chanceMs = Number.POSITIVE_INFINITY;
  if (activeRoom(queue, activeIn(sources)) === 0) return chanceMs;
  for (const source of sources) {
    if (source.paused) continue;
    const hasJobs = source.counts[WAITING] + source.tiedLetIn() > 0;
    const readyMs = hasJobs ? tx.nowMs : Math.min(source.firstDueMs(), nextLetInMs(tx, source, queue));
    chanceMs = Math.min(chanceMs, Math.max(readyMs, source.opensMs));
  }
  return Math.max(chanceMs, ...(window?.allowedFromMs(1) ?? []));
}
