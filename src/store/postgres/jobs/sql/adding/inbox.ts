// A producer only appends to the inbox, which has no unique index and no counter, so it waits for nobody. A step takes the
// committed rows in, in the order in which they were appended, and only then are ids, sequences, debounce, keys and batches
// decided.
//
// A row may commit long after later ones have been taken, so a floor on its number would skip it. Each source therefore
// remembers which transactions had not ended when it last looked, and asks for their rows once they have.

import { STEP_BOUNDS } from "../../../../rules.ts";
import { AS_OWNER, bytesOf, IS_UNSTARTED, isKnown, PLANNED, SKIP_SYNC } from "../fragments.ts";

const COLUMNS = `delay_ms, run_at, dedupe_ms, debounce_max_ms, rank, replaces, debounces, is_end, source, id, name, key,
  sequence, batch, batch_source, options, data, note`;

/** The statement that appends a set of rows, and returns the source of each. */
export function appendToInbox(rows: string, nowMs: string): string {
  return `INSERT INTO millrace.inbox (number, xid, at, ${COLUMNS})
    SELECT nextval('millrace.inbox_numbers'), txid_current(), ${nowMs}, ${COLUMNS.replace("name", "r.name")} FROM ${rows} AS r
    RETURNING source`;
}

export const INBOX = `
-- With no time, the rows get that of their transaction's commit, and managers are woken then.
CREATE OR REPLACE FUNCTION millrace.append(given millrace.inbox[], now_ms bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  sources text[];
  name text;
BEGIN
  WITH appended AS (${appendToInbox("unnest(given)", "now_ms")})
  SELECT array_agg(DISTINCT source) INTO sources FROM appended WHERE now_ms IS NOT NULL;
  FOREACH name IN ARRAY coalesce(sources, '{}') LOOP PERFORM millrace.note_change('jobs', name); END LOOP;
END $$;

-- It reads only its own row, by address, so that serializable producers never conflict over the inbox.
CREATE OR REPLACE FUNCTION millrace.stamp_commit() RETURNS trigger LANGUAGE plpgsql ${AS_OWNER} SET enable_seqscan = off AS $$
BEGIN
  UPDATE millrace.inbox SET at = millrace.now_ms() WHERE ctid = NEW.ctid;
  PERFORM millrace.wake('', 'jobs ' || NEW.source);
  RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION millrace.stamp_commit FROM PUBLIC;
CREATE CONSTRAINT TRIGGER stamp_commit AFTER INSERT ON millrace.inbox DEFERRABLE INITIALLY DEFERRED
  FOR EACH ROW WHEN (NEW.at IS NULL) EXECUTE FUNCTION millrace.stamp_commit();

-- Appends the jobs whose ids are not known, as far as this transaction can see, and says of each row whether it was one.
CREATE OR REPLACE FUNCTION millrace.append_unknown(given millrace.inbox[], now_ms bigint) RETURNS boolean[] LANGUAGE plpgsql AS $$
DECLARE
  r millrace.inbox;
  kept millrace.inbox[] := '{}';
  added boolean[] := '{}';
BEGIN
  FOREACH r IN ARRAY given LOOP
    IF r.dedupe_ms IS NOT NULL THEN
      IF ${isKnown("r.source", "r.id", "millrace.now_ms()")} AND (r.replaces AND (
        SELECT ${IS_UNSTARTED} AND batch IS NULL FROM millrace.jobs WHERE id = r.id AND source = r.source
      )) IS NOT TRUE THEN r.data := NULL; END IF;
    END IF;
    added := added || (r.data IS NOT NULL);
    IF r.data IS NOT NULL OR r.batch IS NOT NULL OR r.note IS NOT NULL THEN kept := kept || r; END IF;
  END LOOP;
  PERFORM millrace.append(kept, now_ms);
  RETURN added;
END $$;

-- The client's way in, inside the caller's transaction. The client has checked the jobs.
CREATE OR REPLACE FUNCTION millrace.enqueue_checked(jobs text) RETURNS text LANGUAGE plpgsql ${AS_OWNER} ${PLANNED} AS $$
BEGIN
  RETURN to_json(millrace.append_unknown(ARRAY(
    SELECT r FROM json_populate_recordset(NULL::millrace.inbox, jobs::json) AS r), NULL));
END $$;
REVOKE ALL ON FUNCTION millrace.enqueue_checked FROM PUBLIC;

-- The numbers of the rows that have committed since the source last looked. It passes over no row of a transaction that is
-- still open. A source that has seen transactions from the future was restored into another server, and has seen none.
CREATE OR REPLACE FUNCTION millrace.newly_committed(s millrace.source_states) RETURNS SETOF bigint LANGUAGE sql STABLE AS $$
  SELECT found.number
  FROM (SELECT txid_current_snapshot() AS snapshot OFFSET 0) AS now,
    LATERAL (SELECT txid_snapshot_xmax(snapshot) AS xmax,
      CASE WHEN s.unseen_from <= txid_snapshot_xmax(snapshot) THEN s.unseen_from ELSE 0 END AS unseen_from) AS bounds,
    LATERAL (
      SELECT xid AS first, xid AS last FROM unnest(s.unseen_xids) AS xid WHERE txid_visible_in_snapshot(xid, snapshot)
      UNION ALL
      SELECT lag(xid + 1, 1, unseen_from) OVER (), xid - 1
      FROM (SELECT xid FROM txid_snapshot_xip(snapshot) AS xid WHERE xid >= unseen_from UNION ALL SELECT bounds.xmax) AS open
    ) AS ended,
    LATERAL (SELECT number FROM millrace.inbox WHERE source = s.name AND xid BETWEEN ended.first AND ended.last OFFSET 0) AS found
$$;

-- For a reader: the first of the rows that have committed and are not yet taken in.
CREATE OR REPLACE FUNCTION millrace.pending(s millrace.source_states, most int, after_number bigint DEFAULT 0) RETURNS SETOF millrace.inbox
LANGUAGE plpgsql STABLE AS $$
DECLARE
  first bigint;
BEGIN
  SELECT least(s.inbox_first, min(number)) INTO first
  FROM (SELECT number FROM millrace.newly_committed(s) AS number LIMIT most) AS committed;
  IF first IS NULL THEN RETURN; END IF;
  RETURN QUERY SELECT * FROM millrace.inbox
    WHERE source = s.name AND number >= greatest(first, after_number + 1) ORDER BY number LIMIT most;
END $$;

CREATE OR REPLACE FUNCTION millrace.has_pending(s millrace.source_states) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN s.inbox_first IS NOT NULL OR EXISTS (SELECT FROM millrace.newly_committed(s));
END $$;

-- One step. If it leaves rows, inbox_first says so.
CREATE OR REPLACE FUNCTION millrace.take_in_inbox(INOUT s millrace.source_states) LANGUAGE plpgsql AS $$
DECLARE
  look record;
  taken millrace.inbox[];
  last_number bigint;
BEGIN
  SELECT min(number) AS first, max(number) AS last, txid_current_snapshot() AS snapshot INTO look
  FROM millrace.newly_committed(s) AS number;
  IF look.first IS NULL AND s.inbox_first IS NULL THEN RETURN; END IF;
  s.inbox_first := least(s.inbox_first, look.first);
  s.inbox_last := greatest(s.inbox_last, look.last);
  s.unseen_from := txid_snapshot_xmax(look.snapshot);
  -- A snapshot does not list its own transaction, which may yet append.
  s.unseen_xids := ARRAY(
    SELECT txid_snapshot_xip(look.snapshot) UNION ALL SELECT txid_current_if_assigned() WHERE txid_current_if_assigned() < s.unseen_from);
  WITH first AS (
    SELECT tid, sum(bytes) OVER (ROWS UNBOUNDED PRECEDING) - bytes AS bytes_before FROM (
      SELECT ctid AS tid, ${bytesOf("data", "options")} AS bytes FROM millrace.inbox
      WHERE source = s.name AND number BETWEEN s.inbox_first AND s.inbox_last ORDER BY number LIMIT ${STEP_BOUNDS.jobs}
    ) AS sized
  ), gone AS (
    DELETE FROM millrace.inbox AS r USING first WHERE r.ctid = first.tid AND bytes_before < ${STEP_BOUNDS.bytes} RETURNING r, r.number
  )
  SELECT array_agg(r ORDER BY number), max(number) INTO taken, last_number FROM gone;
  s.inbox_first := CASE WHEN last_number < s.inbox_last THEN last_number + 1 END;
  IF s.inbox_first IS NULL THEN s.inbox_last := NULL; END IF;
  IF taken IS NULL THEN RETURN; END IF;
  s.job_signals := s.job_signals + 1;
  s := (millrace.admit(s, taken)).s;
END $$;

-- Returns whether rows are left.
CREATE OR REPLACE FUNCTION millrace.take_in(source text) RETURNS boolean LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  now_ms bigint := millrace.lock_sources(ARRAY[source]);
  was millrace.source_states := millrace.read_source(source, now_ms);
  s millrace.source_states := millrace.take_in_inbox(was);
BEGIN
  ${SKIP_SYNC};
  PERFORM millrace.save_source(s, was);
  RETURN s.inbox_first IS NOT NULL;
END $$;
`;
