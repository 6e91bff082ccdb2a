import { MillraceError } from "../../model/errors.ts";
import type { JobState } from "../../model/job.ts";
import { MAX_REQUEST_BYTES } from "../../model/limits.ts";
import type { JobFilter, JobPage } from "../ports.ts";
import type { Transaction } from "./connection.ts";
import { ACTIVE, COMPLETED, DELAYED, FAILED, ORDERED, type State, WAITING } from "./schema.ts";
import { viewJob } from "./view.ts";

/** How many jobs one page may pass over for not matching. */
const MAX_SKIPPED = 2000;
const FAR = Number.MAX_SAFE_INTEGER;

type Place = [rank: number, atMs: number, seq: number];
type Row = [...Place, name: string, error: string | null];

const LEASED = `SELECT leases.source, ${ACTIVE} AS state, 0 AS rank, 0 AS at, leases.seq, name, error
  FROM leases CROSS JOIN jobs USING (seq)`;
const IN_LINE = `SELECT line.source, ${WAITING} AS state, rank, line.at, line.seq, name, error
  FROM line CROSS JOIN jobs USING (seq)`;
const BY_TIME = `SELECT source, state, 0 AS rank, at, seq, name, error FROM jobs WHERE ${ORDERED}`;

/** What follows a place, as separate seeks: a million jobs may share one time. */
const FORWARDS = [
  "rank = ?3 AND at = ?4 AND seq > ?5 AND at <= ?6 ORDER BY seq",
  "rank = ?3 AND at > ?4 AND at <= ?6 ORDER BY at, seq",
];
const LATER_RANKS = "rank > ?3 ORDER BY rank, at, seq";
const BACKWARDS = [
  "at = ?4 AND seq < ?5 AND at >= ?6 ORDER BY seq DESC",
  "at < ?4 AND at >= ?6 ORDER BY at DESC, seq DESC",
];

/** A listing walks these in turn. */
const RUNS: { shown: JobState; stored: State; queries: string[] }[] = [
  { shown: "active", stored: ACTIVE, queries: seeks(LEASED, FORWARDS) },
  { shown: "waiting", stored: WAITING, queries: seeks(IN_LINE, [...FORWARDS, LATER_RANKS]) },
  { shown: "waiting", stored: DELAYED, queries: seeks(BY_TIME, FORWARDS) },
  { shown: "delayed", stored: DELAYED, queries: seeks(BY_TIME, FORWARDS) },
  { shown: "failed", stored: FAILED, queries: seeks(BY_TIME, BACKWARDS) },
  { shown: "completed", stored: COMPLETED, queries: seeks(BY_TIME, BACKWARDS) },
];

function seeks(rows: string, conditions: string[]): string[] {
  const select = `SELECT rank, at, seq, name, error -> 'message' FROM (${rows}) WHERE source = ?1 AND state = ?2`;
  return conditions.map((condition) => `${select} AND ${condition} LIMIT ?7`);
}

export function listJobs(tx: Transaction, name: string, filter: JobFilter, page: { limit: number; cursor?: string }) {
  const source = tx.source(name);
  const matches = matcher(filter);
  const result: JobPage = { jobs: [] };
  const maxScanned = page.limit + (filter.name === undefined && filter.error === undefined ? 0 : MAX_SKIPPED);
  let scanned = 0;
  let characters = 0;
  let cursor = page.cursor;
  for (const [run, row] of walk(tx, source.id, filter, page.cursor, maxScanned + 1)) {
    if (result.jobs.length >= page.limit || scanned++ >= maxScanned || characters >= MAX_REQUEST_BYTES) {
      return { ...result, nextCursor: cursor };
    }
    cursor = [run, row[0], row[1], row[2]].join("_");
    const view = matches(row) ? viewJob(tx, source, row[2]) : undefined;
    if (!view) continue;
    result.jobs.push(view.job);
    characters += view.characters;
  }
  return result;
}

function* walk(tx: Transaction, sourceId: number, filter: JobFilter, cursor: string | undefined, limit: number) {
  const [firstRun, place] = cursor === undefined ? [0, undefined] : parseCursor(cursor);
  const { sinceMs = -FAR, untilMs = FAR } = filter;
  const isByFinish = filter.sinceMs !== undefined || filter.untilMs !== undefined;
  let left = limit;
  for (const [run, { shown, stored, queries }] of RUNS.entries()) {
    const isFinished = stored >= COMPLETED;
    if (run < firstRun || (filter.state ?? shown) !== shown || (isByFinish && !isFinished)) continue;
    const isDue = stored === DELAYED && shown === "waiting";
    const start: Place = [0, isFinished ? untilMs - tx.skewMs : shown === "delayed" ? tx.nowMs : -FAR, FAR];
    const endMs = isFinished ? sinceMs - tx.skewMs : isDue ? tx.nowMs : FAR;
    const isResumed = run === firstRun && place && (shown !== "delayed" || place[1] > tx.nowMs);
    for (const query of queries) {
      for (const row of tx.sql.rows<Row>(query, sourceId, stored, ...(isResumed ? place : start), endMs, left)) {
        left--;
        yield [run, row] as const;
      }
    }
  }
}

function matcher(filter: JobFilter): (row: Row) => boolean {
  const storedName = filter.name === undefined ? undefined : JSON.stringify(filter.name);
  const text = filter.error?.toLowerCase();
  return ([, , , name, error]) => {
    if (storedName !== undefined && name !== storedName) return false;
    return text === undefined || (error !== null && String(JSON.parse(error)).toLowerCase().includes(text));
  };
}

function parseCursor(cursor: string): [run: number, Place] {
  const [, run, rank, atMs, seq] = /^([0-5])_(\d{1,7})_(-?\d{1,16})_(\d{1,16})$/.exec(cursor) ?? [];
  if (run === undefined) throw new MillraceError("invalid", "cursor is not one that a page gave", { field: "cursor" });
  return [Number(run), [Number(rank), Number(atMs), Number(seq)]];
}
