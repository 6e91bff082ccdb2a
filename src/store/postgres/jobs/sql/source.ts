// A step locks the sources that it changes, reads the state of each, hands that from function to function, and saves it
// once. The rows of a source's active jobs have a lock of their own, so that most of a settlement can run beside a claim.
// A step takes those locks first and the sources' next, each kind at once and in order, and reaches any other source only
// through the inbox. So steps cannot deadlock.

import { NOW_MS } from "../../database.ts";
import { inState } from "./fragments.ts";

/** With more priorities than this in a line, the last ones share a floor. */
const MAX_MARKS = 16;

const BY_STATE = "'[0:6]={0,0,0,0,0,0,0}'";

/** The statement that stores `s` as its source's next version. */
export const SAVE_STATE = `WITH gone AS (DELETE FROM millrace.source_states WHERE name = s.name AND version = s.version - 1)
  INSERT INTO millrace.source_states SELECT s.*`;

export const SOURCE = `
CREATE OR REPLACE FUNCTION millrace.now_ms() RETURNS bigint LANGUAGE sql AS $$ SELECT ${NOW_MS} $$;

-- Returns the time at which it had them all.
CREATE OR REPLACE FUNCTION millrace.take_locks(kind text, names text[]) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  name text;
  locked text;
BEGIN
  IF cardinality(names) > 1 THEN
    names := ARRAY(SELECT DISTINCT given COLLATE "C" FROM unnest(names) AS given ORDER BY 1);
  END IF;
  FOREACH name IN ARRAY names LOOP
    locked := pg_advisory_xact_lock(hashtextextended('millrace.' || kind || ' ' || name, 0));
  END LOOP;
  RETURN millrace.now_ms();
END $$;

CREATE OR REPLACE FUNCTION millrace.lock_leases(names text[]) RETURNS bigint LANGUAGE sql AS $$ SELECT millrace.take_locks('leases', names) $$;
CREATE OR REPLACE FUNCTION millrace.lock_sources(names text[]) RETURNS bigint LANGUAGE sql AS $$ SELECT millrace.take_locks('sources', names) $$;

-- The version that it gives is the next one, under which a change would be saved.
CREATE OR REPLACE FUNCTION millrace.read_source(source text, now_ms bigint) RETURNS millrace.source_states LANGUAGE plpgsql STABLE AS $$
DECLARE
  s millrace.source_states;
BEGIN
  SELECT * INTO s FROM millrace.source_states WHERE name = source ORDER BY version DESC LIMIT 1;
  IF NOT FOUND THEN
    SELECT source, 0, false, 0, ${BY_STATE}, ${BY_STATE}, ${BY_STATE},
      0, 0, 0, '{}', 0, 0, 0, '{}', 0, 0, '{}', 0, 0, 0
    INTO s.name, s.version, s.paused, s.opens, s.counts, s.floor_ats, s.floor_seqs,
      s.arrivals, s.seqs, s.keyless, s.keyless_marks, s.keyless_turn, s.lanes, s.lanes_in_turn, s.turn_marks, s.turns,
      s.unseen_from, s.unseen_xids, s.job_signals, s.pause_signals, s.cancel_signals;
  END IF;
  s.version := s.version + 1;
  s.now := now_ms;
  RETURN s;
END $$;

CREATE OR REPLACE FUNCTION millrace.save_source(s millrace.source_states, was millrace.source_states) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF s IS NOT DISTINCT FROM was THEN RETURN; END IF;
  IF s.version = 1 THEN INSERT INTO millrace.sources VALUES (s.name); END IF;
  ${SAVE_STATE};
  IF s.pause_signals > was.pause_signals THEN PERFORM millrace.note_change('paused', s.name); END IF;
  IF s.cancel_signals > was.cancel_signals THEN PERFORM millrace.note_change('cancelled', s.name); END IF;
  IF s.job_signals > was.job_signals THEN PERFORM millrace.note_change('jobs', s.name); END IF;
END $$;

-- Raises the floor of a state to its first job.
CREATE OR REPLACE FUNCTION millrace.raise_floor(INOUT s millrace.source_states, of_state int) LANGUAGE plpgsql STABLE AS $$
DECLARE
  first record;
BEGIN
  IF s.counts[of_state] = 0 THEN RETURN; END IF;
  SELECT at, seq INTO first FROM millrace.jobs WHERE ${inState("of_state")} ORDER BY at, seq LIMIT 1;
  IF NOT FOUND THEN RETURN; END IF;
  s.floor_ats[of_state] := first.at;
  s.floor_seqs[of_state] := first.seq;
END $$;

-- Lowers a line's floors, so that they take in a newcomer. Each priority has its own: one floor for all would fall back
-- behind a less urgent backlog's dead rows whenever an urgent job came.
CREATE OR REPLACE FUNCTION millrace.with_mark(marks millrace.mark[], rank int, place bigint, seq bigint) RETURNS millrace.mark[]
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
  mark millrace.mark;
  before int := 0;
BEGIN
  FOREACH mark IN ARRAY marks LOOP
    EXIT WHEN rank < mark.rank;
    before := before + 1;
    CONTINUE WHEN rank > mark.last_rank;
    IF (rank, place, seq) < (mark.rank, mark.place, mark.seq) THEN
      marks[before] := ROW(rank, place, seq, mark.last_rank)::millrace.mark;
    END IF;
    RETURN marks;
  END LOOP;
  marks := marks[:before] || ROW(rank, place, seq, rank)::millrace.mark || marks[before + 1:];
  IF cardinality(marks) <= ${MAX_MARKS} THEN RETURN marks; END IF;
  mark := marks[${MAX_MARKS}];
  mark.last_rank := (marks[${MAX_MARKS + 1}]).last_rank;
  RETURN marks[:${MAX_MARKS - 1}] || mark;
END $$;
`;
