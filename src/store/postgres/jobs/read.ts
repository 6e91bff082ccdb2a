import type { AttemptList, BatchView, JobView, KeyView } from "../../../model/api/views.ts";
import type { PlainError } from "../../../model/errors.ts";
import { type Blocker, JOB_STATES, type JobState } from "../../../model/job.ts";
import { isoTime } from "../../../util/clock.ts";
import { readSequence } from "../../admission.ts";
import { toBatchView } from "../../drivers.ts";
import { attemptsOf } from "../../story.ts";
import type { Calls } from "./calls.ts";
import { BLOCKED, DELAYED, HELD } from "./sql/tables.ts";
import { fromStored, toStored } from "./text.ts";

/** What a function of sql/read.ts answers. */
export interface Read<Value> {
  nowMs: number;
  opensMs: number;
  hasPending: boolean;
  value: Value;
}

/** The table `jobs` of sql/tables.ts. */
export type JobRow = Record<"state" | "at" | "ready" | "enqueued" | "rank" | "attempts" | "stalls", number> &
  Record<"started" | "entries", number | null> &
  Record<"id" | "name", string> &
  Record<"key" | "sequence" | "batch" | "batch_source" | "host", string | null> &
  Record<"options" | "data" | "progress" | "result" | "error" | "logs" | "story", string | null>;

type BatchRow = Record<"total" | "completed" | "failed" | "created", number> & {
  id: string;
  source: string;
  ended: number | null;
  on_end_source: string | null;
};

export function readSource<Value>(calls: Calls, name: string, source: string, ...values: unknown[]) {
  return calls.readTakenIn(
    () => calls.quietly<Read<Value>>(name, [source, ...values]),
    ({ hasPending }) => (hasPending ? [source] : []),
  );
}

export async function getJob(calls: Calls, source: string, id: string): Promise<JobView | undefined> {
  const read = await readSource<JobRow | null>(calls, "get_job", source, toStored(id), false);
  return read.value ? toJobView(source, read.value, read) : undefined;
}

export async function getAttempts(calls: Calls, source: string, id: string): Promise<AttemptList | undefined> {
  const read = await readSource<JobRow | null>(calls, "get_job", source, toStored(id), true);
  const row = read.value;
  if (!row) return undefined;
  const entries = row.story?.split("\n").map((entry) => JSON.parse(entry)) ?? [];
  return attemptsOf({
    job: toJobView(source, row, read),
    entries,
    omitted: (row.entries ?? 0) - entries.length,
    host: row.host && fromStored(row.host),
    logs: JSON.parse(row.logs ?? "[]"),
  });
}

export function toJobView(queue: string, row: JobRow, { nowMs, opensMs }: Read<unknown>): JobView {
  const state = shownState(row, nowMs);
  const error: PlainError | null = JSON.parse(row.error ?? "null");
  const isQueued = state === "delayed" || state === "waiting";
  const sequence = row.sequence === null ? undefined : readSequence(fromStored(row.sequence));
  const blockers: Record<number, Blocker> = { [HELD]: "key", [BLOCKED]: sequence?.blocker ?? "batch" };
  return {
    id: fromStored(row.id),
    queue,
    name: fromStored(row.name),
    data: JSON.parse(row.data ?? "null"),
    meta: JSON.parse(row.options ?? "{}").meta ?? {},
    state,
    blockedBy: blockers[row.state] ?? null,
    priority: row.rank || null,
    key: row.key && fromStored(row.key),
    sequence: sequence?.sequence ?? null,
    batch: row.batch && row.batch_source ? { id: fromStored(row.batch), queue: row.batch_source } : null,
    attempts: row.attempts,
    stalls: row.stalls,
    enqueuedAt: isoTime(row.enqueued),
    readyAt: isoTime(Math.max(state === "delayed" ? row.at : row.ready, isQueued ? opensMs : 0)),
    startedAt: row.started === null ? null : isoTime(row.started),
    finishedAt: state === "completed" || state === "failed" ? isoTime(row.at) : null,
    progress: JSON.parse(row.progress ?? "null"),
    result: JSON.parse(row.result ?? "null"),
    error: error?.message ?? null,
    stack: error?.stack ?? null,
  };
}

/** A due job is stored as delayed until it is taken in, but shows as waiting. */
function shownState({ state, at }: JobRow, nowMs: number): JobState {
  if (state === HELD || (state === DELAYED && at <= nowMs)) return "waiting";
  return JOB_STATES[state] ?? "delayed";
}

export async function getBatch(calls: Calls, source: string, id: string): Promise<BatchView | undefined> {
  const { value } = await readSource<BatchRow | null>(calls, "get_batch", source, toStored(id));
  return value ? batchViewOf(value) : undefined;
}

export async function openBatches(calls: Calls, source: string, limit: number): Promise<BatchView[]> {
  return (await readSource<BatchRow[]>(calls, "open_batches", source, limit)).value.map(batchViewOf);
}

function batchViewOf({ id, source, created, ended, on_end_source: endSource, ...counts }: BatchRow): BatchView {
  return toBatchView(source, { ...counts, id: fromStored(id), createdAt: created, endedAt: ended, endSource });
}

export async function busiestKeys(calls: Calls, queue: string, limit: number): Promise<KeyView[]> {
  const { value } = await readSource<Omit<KeyView, "queue">[]>(calls, "busiest_keys", queue, limit);
  return value.map(({ key, ...counts }) => ({ key: fromStored(key), queue, ...counts }));
}
