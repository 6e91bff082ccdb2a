import { setImmediate } from "node:timers/promises";
import { metaBytes } from "../../../model/enqueue/new-job.ts";
import { MillraceError } from "../../../model/errors.ts";
import type { NewJob } from "../../../model/job.ts";
import { MAX_REQUEST_JOBS } from "../../../model/limits.ts";
import { debouncedDueMs } from "../../admission.ts";
import type { Added } from "../../ports.ts";
import { STEP_BOUNDS } from "../../rules.ts";
import { type Database, isLocked } from "../database/database.ts";
import type { Source } from "../database/source.ts";
import { toMs } from "../database/steady-time.ts";
import type { Transaction } from "../database/transaction.ts";
import { rowPositions } from "../keys/row-order.ts";
import { BLOCKED, MAX_INLINE_CHARACTERS, type State, TIED_WAITING } from "../schema.ts";
import { addBatches } from "./batches.ts";
import { debounceInto } from "./debounce.ts";
import { findJob, generatedId, randomTag } from "./ids.ts";
import { joinLineAfter } from "./line.ts";
import { removeJob } from "./operate.ts";
import { optionsJson, type Ties, tiesOf } from "./options.ts";
import { admitTied, isUnstarted, readJob } from "./stored-job.ts";
import { blockIfBehind } from "./ties.ts";

// A waiting tied job may be held, and then gets a new ready time. With one from the start, its row does not have to grow.
const INSERT = `INSERT OR FAIL INTO jobs
    (seq, source, state, at, due, priority, enqueued, remembered, id, name, options, data, given, spare, ready)
  VALUES (?1, ?2, ?3, ?4, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?7 IS NOT NULL, zeroblob(12), iif(?3 = ${TIED_WAITING}, ?4, NULL))`;
const IS_SPENT = "SELECT 1 FROM spent_ids WHERE source = ? AND id = ? AND expires > ?";

export function addJobs(tx: Transaction, jobs: readonly NewJob[]): Added {
  const tag = randomTag();
  const lastSeq = tx.sql.number("SELECT max(seq) FROM jobs") ?? 0;
  const positions = rowPositions(tx, jobs);
  const added = jobs.map(() => false);
  const ids = jobs.map((job, index) => {
    if (job.id !== undefined && !takeId(tx, job, job.id)) return job.id;
    added[index] = true;
    const ties = tiesOf(job);
    const updatedId = job.debounce && ties?.sequence && debounceInto(tx, job, job.debounce, ties.sequence);
    if (updatedId) return updatedId;
    const seq = lastSeq + 1 + (positions?.[index] ?? index);
    const id = job.id ?? generatedId(seq, tag);
    insert(tx, job, ties, seq, id);
    return id;
  });
  joinLineAfter(tx, lastSeq);
  if (jobs.some(({ batch }) => batch)) addBatches(tx, jobs, added);
  return { ids, added };
}

/** Whether the job may have the id that it was given. If it is to replace the job that has the id, that one is removed. */
function takeId(tx: Transaction, job: NewJob, id: string): boolean {
  const sourceId = tx.source(job.source).id;
  const seq = findJob(tx, sourceId, id);
  if (seq === undefined) return tx.sql.number(IS_SPENT, sourceId, JSON.stringify(id), tx.nowMs) !== 1;
  const old = job.ifExists === "replace" ? readJob(tx, seq) : undefined;
  return old !== undefined && isUnstarted(old) && !old.options.ties?.batch && removeJob(tx, job.source, old);
}

function dueMsOf({ nowMs, skewMs }: Transaction, { debounce, runAtMs, delaySeconds = 0 }: NewJob): number {
  if (debounce) return debouncedDueMs(debounce, nowMs, nowMs);
  return runAtMs === undefined ? nowMs + toMs(delaySeconds) : Math.max(nowMs, Math.ceil(runAtMs) - skewMs);
}

function admit(
  tx: Transaction,
  source: Source,
  job: NewJob,
  ties: Ties | undefined,
  seq: number,
  dueMs: number,
): State {
  if (!ties) return source.admit(dueMs, tx.nowMs);
  return blockIfBehind(tx, source, seq, { ties })
    ? BLOCKED
    : admitTied(tx, source, ties, seq, job.priority ?? 0, dueMs);
}

function insert(tx: Transaction, job: NewJob, ties: Ties | undefined, seq: number, id: string): void {
  const source = tx.edit(job.source);
  const dueMs = dueMsOf(tx, job);
  const isInline = job.dataJson.length <= MAX_INLINE_CHARACTERS;
  tx.sql.run(
    INSERT,
    seq,
    source.id,
    admit(tx, source, job, ties, seq, dueMs),
    dueMs,
    job.priority ?? 0,
    tx.nowMs,
    job.id === undefined ? null : tx.nowMs + toMs(job.dedupeSeconds),
    JSON.stringify(id),
    JSON.stringify(job.name),
    optionsJson(job, ties),
    isInline ? job.dataJson : null,
  );
  if (!isInline) tx.sql.run("INSERT INTO payloads VALUES (?, ?)", seq, job.dataJson);
}

interface PendingAdd {
  jobs: readonly NewJob[];
  resolve(added: Added): void;
  reject(error: unknown): void;
}

/** Lets the adds of one turn of the event loop share a commit, and so one sync of the disk. */
export function createGroupCommit(database: Database) {
  const pending: PendingAdd[] = [];
  let writing: Promise<void> | undefined;

  async function writeAll(): Promise<void> {
    while (pending.length > 0) {
      await setImmediate();
      await commit(database, pending.splice(0, groupSize(pending)));
    }
    writing = undefined;
  }

  return {
    add: (jobs: readonly NewJob[]) =>
      new Promise<Added>((resolve, reject) => {
        pending.push({ jobs, resolve, reject });
        writing ??= writeAll();
      }),
    /** Never rejects: each add hears of its own failure. */
    drained: () => writing,
  };
}

/** Counts adds until their jobs or bytes reach the bound. One add is never split, since it is all or none. */
function groupSize(pending: PendingAdd[]): number {
  let [jobs, characters] = [0, 0];
  for (const [index, add] of pending.entries()) {
    jobs += add.jobs.length;
    for (const job of add.jobs) characters += job.dataJson.length + metaBytes(job.meta);
    if (jobs >= MAX_REQUEST_JOBS || characters >= STEP_BOUNDS.bytes) return index + 1;
  }
  return pending.length;
}

async function commit(database: Database, group: PendingAdd[]): Promise<void> {
  try {
    const jobs = group.flatMap((add) => add.jobs);
    const { ids, added } = await database.write((tx) => addJobs(tx, jobs), { durable: true });
    let taken = 0;
    for (const add of group) {
      const end = taken + add.jobs.length;
      add.resolve({ ids: ids.slice(taken, end), added: added.slice(taken, end) });
      taken = end;
    }
  } catch (error) {
    const wouldFailAlone = group.length === 1 || (error instanceof MillraceError && isLocked(error.cause));
    if (wouldFailAlone) for (const add of group) add.reject(error);
    // One add that does not fit on the disk must not take the others with it.
    else for (const add of group) await commit(database, [add]);
  }
}
