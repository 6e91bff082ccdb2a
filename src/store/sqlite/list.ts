import { MillraceError } from "../../model/errors.ts";
import type { JobState } from "../../model/job.ts";
import { MAX_REQUEST_BYTES } from "../../model/limits.ts";
import type { JobFilter, JobPage } from "../ports.ts";
import type { Transaction } from "./connection.ts";
import { ACTIVE, COMPLETED, DELAYED, FAILED, type State, WAITING } from "./schema.ts";
import { viewJob } from "./view.ts";

/** How many jobs one page may pass over for not matching. */
const MAX_SKIPPED = 2000;
const FAR = Number.MAX_SAFE_INTEGER;

/** A listing walks these runs of the index in turn. */
const RUNS: { shown: JobState; stored: State }[] = [
  { shown: "active", stored: ACTIVE },
  { shown: "waiting", stored: WAITING },
  { shown: "waiting", stored: DELAYED },
  { shown: "delayed", stored: DELAYED },
  { shown: "failed", stored: FAILED },
  { shown: "completed", stored: COMPLETED },
];

type Place = [rank: number, atMs: number, seq: number];
type Row = [...Place, name: string, error: string | null];

const SELECT = "SELECT rank, at, seq, name, error -> 'message' FROM jobs";
const RUN = `${SELECT} WHERE source = ?1 AND state = ?2`;
/** What follows a place, as separate seeks: a million jobs may share one time. */
const FORWARDS = [
  `${RUN} AND rank = ?3 AND at = ?4 AND seq > ?5 AND at <= ?6 ORDER BY seq LIMIT ?7`,
  `${RUN} AND rank = ?3 AND at > ?4 AND at <= ?6 ORDER BY at, seq LIMIT ?7`,
  `${RUN} AND rank > ?3 ORDER BY rank, at, seq LIMIT ?7`,
];
const BACKWARDS = [
  `${RUN} AND rank = ?3 AND at = ?4 AND seq < ?5 AND at >= ?6 ORDER BY seq DESC LIMIT ?7`,
  `${RUN} AND rank = ?3 AND at < ?4 AND at >= ?6 ORDER BY at DESC, seq DESC LIMIT ?7`,
];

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
  for (const [run, { shown, stored }] of RUNS.entries()) {
    const isFinished = stored >= COMPLETED;
    if (run < firstRun || (filter.state ?? shown) !== shown || (isByFinish && !isFinished)) continue;
    const isDue = stored === DELAYED && shown === "waiting";
    const start: Place = [0, isFinished ? untilMs - tx.skewMs : shown === "delayed" ? tx.nowMs : -FAR, FAR];
    const endMs = isFinished ? sinceMs - tx.skewMs : isDue ? tx.nowMs : FAR;
    const isResumed = run === firstRun && place && (shown !== "delayed" || place[1] > tx.nowMs);
    for (const query of isFinished ? BACKWARDS : FORWARDS) {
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
