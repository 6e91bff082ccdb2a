import { randomUUID } from "node:crypto";
import { systemClock } from "../../util/clock.ts";
import { badCursor } from "../drivers.ts";
import type { ControlStore, DueCount, Entry, LogEntry } from "../ports.ts";
import { type Database, NOW_MS, type Query } from "./database.ts";

/** Spaces, keys and the names of logs are stored as JSON strings, because `text` cannot hold a NUL. */
const stored = (name: string) => JSON.stringify(name);

/** A version may come from a request. One with a NUL matches none, as any other wrong one. */
const withoutNul = (version: string) => version.replaceAll("\0", " ");

const LIVE = `(documents.expires_ms IS NULL OR documents.expires_ms > ${NOW_MS})`;
const PRUNE_GAP_MS = 60_000;
/** Leadership and heartbeats are small documents, and must not wait behind jobs. */
const URGENT = { isUrgent: true };

export function controlSchema(schema: string): string {
  return `
-- Half of each page is left free, so that a heartbeat rewrites its row in place and adds nothing to an index.
CREATE TABLE ${schema}.documents (
  space text COLLATE "C" NOT NULL,
  key text COLLATE "C" NOT NULL,
  version text NOT NULL,
  expires_ms bigint,
  due_ms bigint,
  json text NOT NULL,
  PRIMARY KEY (space, key)
) WITH (fillfactor = 50);
CREATE INDEX documents_due ON ${schema}.documents (space, due_ms) WHERE due_ms IS NOT NULL;

-- A writer locks its log's row until it commits, so entries become visible in the order of their numbers.
CREATE TABLE ${schema}.logs (log text COLLATE "C" PRIMARY KEY, last_number bigint NOT NULL) WITH (fillfactor = 50);
CREATE TABLE ${schema}.log_entries (
  log text COLLATE "C" NOT NULL,
  number bigint NOT NULL,
  at_ms bigint NOT NULL,
  json text NOT NULL,
  PRIMARY KEY (log, number)
);

-- Makes the changes of each group whose versions all match, and returns the numbers of the other groups. In if_version,
-- null allows any version, and '' only a document that does not exist.
CREATE OR REPLACE FUNCTION ${schema}.write_documents(new_version text, changes json) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  refused json;
BEGIN
  -- A row that does not exist yet cannot be locked, so writers take turns.
  PERFORM pg_advisory_xact_lock(hashtextextended('${schema}.documents', 0));
  WITH change AS (
    SELECT * FROM json_to_recordset(changes)
      AS (group_number int, space text COLLATE "C", key text COLLATE "C", json text, due_ms bigint, if_version text)
  ), mismatched AS (
    SELECT DISTINCT group_number FROM change
    WHERE if_version <> coalesce((SELECT version FROM ${schema}.documents WHERE space = change.space AND key = change.key), '')
  ), allowed AS (
    SELECT * FROM change WHERE group_number NOT IN (TABLE mismatched)
  ), deleted AS (
    DELETE FROM ${schema}.documents USING allowed
    WHERE documents.space = allowed.space AND documents.key = allowed.key AND allowed.json IS NULL
  ), written AS (
    INSERT INTO ${schema}.documents (space, key, version, due_ms, json)
    SELECT space, key, new_version, due_ms, allowed.json FROM allowed WHERE allowed.json IS NOT NULL
    ON CONFLICT (space, key) DO UPDATE SET version = excluded.version, due_ms = excluded.due_ms, json = excluded.json
  )
  SELECT coalesce(json_agg(group_number), '[]') INTO refused FROM mismatched;
  RETURN refused;
END $$;
`;
}

function statementsFor(schema: string) {
  const documents = `${schema}.documents`;
  const select = `SELECT key, json, version FROM ${documents} WHERE space = $1`;
  const upsert = `INSERT INTO ${documents} (space, key, version, expires_ms, json) VALUES ($1, $2, $3, ${NOW_MS} + $4, $5)
    ON CONFLICT (space, key) DO UPDATE SET version = $3, expires_ms = excluded.expires_ms, json = $5`;
  const entries = `SELECT number::text AS cursor, at_ms AS "atMs", json FROM ${schema}.log_entries WHERE log = $1 AND at_ms >= $2`;
  return {
    get: `${select} AND key = $2 AND ${LIVE}`,
    list: `${select} AND ${LIVE} ORDER BY key`,
    page: `${select} AND key > $2 ORDER BY key LIMIT $3`,
    due: `${select} AND due_ms <= $2 ORDER BY due_ms LIMIT $3`,
    countDue: `SELECT due_ms AS "atMs", count(*) FROM ${documents} WHERE space = $1 AND due_ms > $2 AND due_ms <= $3
      GROUP BY due_ms ORDER BY due_ms LIMIT $4`,
    put: `${upsert} RETURNING 1`,
    putIfAbsent: `${upsert} WHERE NOT ${LIVE} RETURNING 1`,
    putIfVersion: `UPDATE ${documents} SET version = $3, expires_ms = ${NOW_MS} + $4, json = $5
      WHERE space = $1 AND key = $2 AND version = $6 AND ${LIVE} RETURNING 1`,
    delete: `DELETE FROM ${documents} WHERE space = $1 AND key = $2 AND version = coalesce($3, version) AND ${LIVE} RETURNING 1`,
    prune: `DELETE FROM ${documents} WHERE space = $1
      AND key IN (SELECT key FROM ${documents} WHERE space = $1 AND NOT ${LIVE} LIMIT 1000 FOR UPDATE SKIP LOCKED)`,
    write: `SELECT ${schema}.write_documents($1, $2) AS refused`,
    append: `WITH counted AS (
        INSERT INTO ${schema}.logs VALUES ($1, cardinality($2::text[]))
        ON CONFLICT (log) DO UPDATE SET last_number = logs.last_number + excluded.last_number RETURNING last_number
      ), added AS (
        INSERT INTO ${schema}.log_entries SELECT $1, last_number - cardinality($2) + place, ${NOW_MS}, entry
        FROM counted, unnest($2) WITH ORDINALITY AS given (entry, place)
      )
      DELETE FROM ${schema}.log_entries WHERE log = $1 AND number <= (SELECT last_number - $3 FROM counted)`,
    oldestFirst: `${entries} AND number > $3 ORDER BY number LIMIT $4`,
    newestFirst: `${entries} AND number < $3 ORDER BY number DESC LIMIT $4`,
  };
}

/** `get`, on a connection that is not ours. */
export function getThrough(query: Query, schema: string): ControlStore["get"] {
  return async (space, key) => {
    const [row] = await query<Entry>(statementsFor(schema).get, [stored(space), stored(key)]);
    return row && { ...row, key };
  };
}

export function createControlStore(database: Database): ControlStore {
  const sql = statementsFor(database.schema);
  const prunedAtMs = new Map<string, number>();

  async function entries(text: string, space: string, values: unknown[] = [], call = {}): Promise<Entry[]> {
    const rows = await database.query<Entry>(text, [stored(space), ...values], call);
    return rows.map((row) => ({ ...row, key: JSON.parse(row.key) }));
  }

  /** Whoever writes documents that expire also clears away those that have, once a minute. */
  async function prune(space: string): Promise<void> {
    const nowMs = systemClock.elapsedMs();
    if (nowMs - (prunedAtMs.get(space) ?? Number.NEGATIVE_INFINITY) < PRUNE_GAP_MS) return;
    prunedAtMs.set(space, nowMs);
    await database.query(sql.prune, [stored(space)], URGENT);
  }

  return {
    get: async (space, key) => (await entries(sql.get, space, [stored(key)], URGENT))[0],
    list: (space) => entries(sql.list, space, [], URGENT),
    page: (space, { limit, after }) => entries(sql.page, space, [after === undefined ? "" : stored(after), limit]),
    due: (space, { limit, untilMs }) => entries(sql.due, space, [Math.floor(untilMs), limit]),
    countDue: (space, { limit, afterMs, untilMs }) =>
      database.query<DueCount>(sql.countDue, [stored(space), Math.floor(afterMs), Math.floor(untilMs), limit]),

    async put(space, key, json, { ifVersion, ttlMs } = {}) {
      if (ttlMs !== undefined) await prune(space);
      const version = randomUUID();
      const values = [stored(space), stored(key), version, ttlMs === undefined ? null : Math.ceil(ttlMs), json];
      const rows = await (typeof ifVersion === "string"
        ? database.query(sql.putIfVersion, [...values, withoutNul(ifVersion)], URGENT)
        : database.query(ifVersion === null ? sql.putIfAbsent : sql.put, values, URGENT));
      return rows.length > 0 ? version : undefined;
    },

    async delete(space, key, { ifVersion } = {}) {
      if (ifVersion === null) return false;
      const version = ifVersion && withoutNul(ifVersion);
      return (await database.query(sql.delete, [stored(space), stored(key), version], URGENT)).length > 0;
    },

    async write(groups) {
      if (groups.length === 0) return [];
      const version = randomUUID();
      const changes = groups.flatMap((group, number) =>
        group.map(({ space, key, json, dueAtMs, ifVersion }) => ({
          group_number: number,
          space: stored(space),
          key: stored(key),
          json,
          due_ms: dueAtMs,
          if_version: ifVersion === null ? "" : ifVersion,
        })),
      );
      const [answer] = await database.query<{ refused: number[] }>(sql.write, [version, JSON.stringify(changes)]);
      const refused = new Set(answer?.refused);
      return groups.map((_, number) => (refused.has(number) ? undefined : version));
    },

    async append(log, jsons, keep) {
      const kept = Math.max(keep, 1);
      if (jsons.length > 0) await database.query(sql.append, [stored(log), jsons.slice(-kept), kept]);
    },

    async read(log, { limit, cursor, sinceMs = 0, newestFirst }) {
      if (cursor !== undefined && !/^\d{1,15}$/.test(cursor)) throw badCursor();
      const from = cursor ?? (newestFirst ? Number.MAX_SAFE_INTEGER : 0);
      const values = [stored(log), Math.max(Math.ceil(sinceMs), 0), from, Math.max(limit, 0)];
      return database.query<LogEntry>(newestFirst ? sql.newestFirst : sql.oldestFirst, values);
    },
  };
}
