// Decides what new jobs mean, under their source's lock. They come from the inbox, or straight from `add`.

import { entryState, IS_UNSTARTED, isKnown, moveOf, PLANNED } from "../fragments.ts";
import { BLOCKED, DELAYED, UNFINISHED } from "../tables.ts";

const LAST_OF_SEQUENCE = `FROM millrace.jobs
  WHERE source = s.name AND sequence = r.sequence AND state IN ${UNFINISHED} ORDER BY seq DESC LIMIT 1`;

export const ADD = `
CREATE OR REPLACE FUNCTION millrace.lane_of(key text) RETURNS bigint LANGUAGE sql STABLE AS $$
  SELECT coalesce(('x' || encode(substr(sha256(convert_to(key, 'UTF8')), 1, 8), 'hex'))::bit(64)::bigint | 1, 0)
$$;

-- Stores the jobs whose ids are not known. Each has the seq after_seq plus its position.
CREATE OR REPLACE FUNCTION millrace.insert_jobs(s millrace.source_states, given millrace.inbox[], after_seq bigint) RETURNS millrace.move[]
LANGUAGE plpgsql AS $$
DECLARE
  moves millrace.move[];
BEGIN
  IF cardinality(given) = 0 THEN RETURN '{}'; END IF;
  WITH fresh AS (
    SELECT r.*, millrace.lane_of(r.key) AS lane, least(r.at, s.now) AS enqueued,
      greatest(least(r.at, s.now) + coalesce(r.delay_ms, 0), r.run_at) AS due
    FROM (SELECT DISTINCT ON (id) * FROM unnest(given) WITH ORDINALITY WHERE data IS NOT NULL ORDER BY id, ordinality) AS r
    WHERE NOT ${isKnown("s.name", "r.id", "s.now")} OFFSET 0
  ), inserted AS (
    INSERT INTO millrace.jobs AS j (seq, state, at, place, ready, enqueued, lane, held_in, remembered, rank, is_end, source, id,
      name, key, sequence, batch, batch_source, options, data)
    SELECT after_seq + ordinality,
      CASE WHEN r.is_end OR r.sequence IS NOT NULL AND (
        row_number() OVER (PARTITION BY r.sequence ORDER BY ordinality) > 1 OR (SELECT true ${LAST_OF_SEQUENCE})
      ) THEN ${BLOCKED} ELSE ${entryState("due", "lane")} END,
      due, due, due, enqueued, lane, s.version, enqueued + dedupe_ms, coalesce(rank, 0), is_end IS TRUE, s.name, id,
      name, key, sequence, batch, batch_source, options, data
    FROM fresh AS r
    RETURNING ${moveOf("NULL, NULL, NULL")} AS move
  )
  SELECT coalesce(array_agg(move), '{}') INTO moves FROM inserted;
  RETURN moves;
END $$;

-- Gives the new job's contents to the last job of its sequence, if that has not started. The id is null if there is none.
CREATE OR REPLACE FUNCTION millrace.debounce_into(s millrace.source_states, r millrace.inbox, OUT last_id text, OUT moves millrace.move[])
LANGUAGE plpgsql AS $$
DECLARE
  latest record;
  sent_at bigint := least(r.at, s.now);
  due bigint;
BEGIN
  SELECT ctid AS tid, id, state, at, keeps_place, enqueued, ${IS_UNSTARTED} AS is_unstarted INTO latest ${LAST_OF_SEQUENCE};
  IF latest.is_unstarted IS NOT TRUE THEN RETURN; END IF;
  last_id := latest.id;
  IF latest.at > sent_at AND latest.state IN (${DELAYED}, ${BLOCKED}) THEN
    due := greatest(sent_at, least(sent_at + r.delay_ms, latest.enqueued + r.debounce_max_ms));
  END IF;
  -- A job that was retried by hand may have a checkpoint, which would be that of the old data.
  UPDATE millrace.jobs AS j SET name = r.name, options = r.options, data = r.data, progress = NULL, checkpoint = NULL,
    at = coalesce(due, at), place = coalesce(due, place), ready = coalesce(due, ready), keeps_place = keeps_place AND due IS NULL,
    state = CASE WHEN due IS NULL OR state = ${BLOCKED} THEN state ELSE ${entryState("due", "lane")} END,
    held_in = CASE WHEN due IS NULL THEN held_in ELSE s.version END
  WHERE ctid = latest.tid
  RETURNING CASE WHEN due IS NOT NULL THEN ARRAY[${moveOf("latest.state, latest.at, latest.keeps_place")}] END INTO moves;
END $$;

-- For each row it says whether it became a job, and gives the id of the job that it was debounced into, if any.
CREATE OR REPLACE FUNCTION millrace.admit(
  INOUT s millrace.source_states, given millrace.inbox[], OUT is_added boolean[], OUT merged_ids text[]
) LANGUAGE plpgsql AS $$
DECLARE
  after_seq bigint := s.seqs;
  r millrace.inbox;
  nth int := 0;
  inserted int := 0;
  run millrace.inbox[] := '{}';
  namesakes int[]; -- for each row, the last before it with the same id or debounce key
  moves millrace.move[] := '{}';
  move millrace.move;
  debounced record;
  changed millrace.move[];
  has_batches boolean;
  members record;
BEGIN
  s.seqs := s.seqs + cardinality(given);
  is_added := array_fill(false, ARRAY[cardinality(given)]);
  merged_ids := array_fill(NULL::text, ARRAY[cardinality(given)]);
  -- Jobs gather in a run, which is inserted at the end, or when a job comes that may replace or change one of them.
  FOREACH r IN ARRAY given LOOP
    nth := nth + 1;
    has_batches := has_batches OR r.batch IS NOT NULL OR r.note IS NOT NULL;
    IF r.replaces OR r.debounces THEN
      IF namesakes IS NULL THEN
        namesakes := ARRAY(
          SELECT lag(ordinality) OVER (PARTITION BY CASE WHEN debounces THEN sequence ELSE id END, debounces ORDER BY ordinality)
          FROM unnest(given) WITH ORDINALITY ORDER BY ordinality);
      END IF;
      IF namesakes[nth] > inserted AND merged_ids[namesakes[nth]] IS NULL THEN
        FOREACH move IN ARRAY millrace.insert_jobs(s, run, after_seq + inserted) LOOP moves := moves || move; END LOOP;
        run := '{}';
        inserted := nth - 1;
      END IF;
      IF r.replaces THEN
        DELETE FROM millrace.jobs AS j WHERE ctid = (SELECT ctid FROM millrace.jobs WHERE id = r.id AND source = s.name)
          AND ${IS_UNSTARTED} AND batch IS NULL
        RETURNING ARRAY[${moveOf("j.state, j.at, j.keeps_place", "NULL")}] INTO changed;
      ELSE
        debounced := millrace.debounce_into(s, r);
        changed := debounced.moves;
        merged_ids[nth] := debounced.last_id;
        IF debounced.last_id IS NOT NULL THEN r.data := NULL; END IF;
      END IF;
      IF changed IS NOT NULL THEN moves := moves || changed[1]; END IF;
    END IF;
    run := run || r;
  END LOOP;
  moves := moves || millrace.insert_jobs(s, run, after_seq + inserted);
  s := millrace.account(s, moves);
  FOREACH move IN ARRAY moves LOOP
    IF move.was IS NULL THEN is_added[move.seq - after_seq] := true; END IF;
  END LOOP;
  IF has_batches IS NOT TRUE THEN RETURN; END IF;
  FOR members IN
    SELECT batch, batch_source, count(*) AS seen, count(*) FILTER (WHERE is_added[ordinality]) AS total
    FROM unnest(given) WITH ORDINALITY
    WHERE batch IS NOT NULL AND is_end IS NOT TRUE GROUP BY 1, 2
  LOOP
    s := millrace.send_note(s, members.batch_source, jsonb_build_object('id', members.batch, 'seen', members.seen, 'total', members.total));
  END LOOP;
  FOREACH r IN ARRAY given LOOP
    IF r.note IS NOT NULL THEN s := millrace.apply_note(s, r.note, least(r.at, s.now)); END IF;
  END LOOP;
END $$;

-- For jobs whose answer depends on nothing in the store. It takes no lock.
CREATE OR REPLACE FUNCTION millrace.add_to_inbox(jobs json) RETURNS boolean[] LANGUAGE plpgsql ${PLANNED} AS $$
BEGIN
  RETURN millrace.append_unknown(ARRAY(SELECT r FROM json_populate_recordset(NULL::millrace.inbox, jobs) AS r), millrace.now_ms());
END $$;

-- Returns what admit says, for each source. Jobs in an inbox came first: if one step does not take them all in,
-- it adds nothing, and returns null.
CREATE OR REPLACE FUNCTION millrace.add(names text[], jobs_by_source jsonb) RETURNS json LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  now_ms bigint := millrace.lock_sources(names);
  were millrace.source_states[];
  states millrace.source_states[];
  is_behind boolean := false;
  admitted record;
  answers json[];
BEGIN
  FOR each IN 1..cardinality(names) LOOP
    were[each] := millrace.read_source(names[each], now_ms);
    states[each] := millrace.take_in_inbox(were[each]);
    is_behind := is_behind OR (states[each]).inbox_first IS NOT NULL;
  END LOOP;
  FOR each IN 1..cardinality(names) LOOP
    IF NOT is_behind THEN
      admitted := millrace.admit(states[each], ARRAY(SELECT r FROM jsonb_populate_recordset(NULL::millrace.inbox, jobs_by_source -> (each - 1)) AS r));
      states[each] := admitted.s;
      answers[each] := json_build_object('added', admitted.is_added, 'mergedIds', admitted.merged_ids);
    END IF;
    PERFORM millrace.save_source(states[each], were[each]);
  END LOOP;
  RETURN to_json(answers);
END $$;
`;
