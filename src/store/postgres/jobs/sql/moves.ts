// A statement that changes jobs returns a move for each, and `account` draws all that follows from them: counts, floors,
// signals, and what they mean for keys, sequences and batches.

import { moveOf, scheduled } from "./fragments.ts";
import { HAS_PLAIN_LANES } from "./lanes/turns.ts";
import { ACTIVE, BLOCKED, COMPLETED, DELAYED, FAILED, HELD, UNFINISHED, WAITING } from "./tables.ts";

const gained = (state: number) => `count(*) FILTER (WHERE state = ${state}) - count(*) FILTER (WHERE was = ${state})`;
const firstPlace = (state: number) => `min(ARRAY[rank, place, seq]) FILTER (WHERE state = ${state})`;
const HAS_ENDED = `was IN ${UNFINISHED} AND coalesce(state, ${FAILED}) IN (${COMPLETED}, ${FAILED})`;
const IN_LANE = `(${WAITING}, ${HELD}, ${ACTIVE})`;

export const MOVES = `
-- A new job was in no state, and a removed one is in none. Only a member has a batch.
CREATE TYPE millrace.move AS (
  was smallint, was_at bigint, kept_place boolean, state smallint, at bigint, keeps_place boolean, lane bigint, rank int,
  place bigint, seq bigint, refunded_at bigint, key text, sequence text COLLATE "C", batch text, batch_source text
);

CREATE OR REPLACE FUNCTION millrace.account(INOUT s millrace.source_states, moves millrace.move[]) LANGUAGE plpgsql AS $$
DECLARE
  alike record;
  has_delayed boolean;
  has_keys boolean;
  have_keys_only_ended boolean := true;
  has_sequences boolean;
  has_members boolean;
BEGIN
  IF coalesce(cardinality(moves), 0) = 0 THEN RETURN; END IF;
  FOR alike IN
    SELECT was, state, lane <> 0 AS is_keyed, CASE WHEN state = ${WAITING} AND lane = 0 THEN rank END AS line_rank,
      count(*) AS jobs, min(at) AS first_at, min(place) AS first_place, min(seq) AS first_seq,
      -- A due job has shown as an arrival already, and stays one whatever becomes of it.
      count(*) FILTER (WHERE state = ${WAITING} AND NOT keeps_place
        OR was = ${DELAYED} AND was_at <= s.now AND lane = 0 AND NOT kept_place) AS arrivals,
      count(sequence) > 0 AS has_sequences, count(batch) > 0 AS has_members, count(refunded_at) > 0 AS has_refunds
    FROM unnest(moves) GROUP BY 1, 2, 3, 4
    -- Jobs are counted in before any is counted out, because one job may have moved twice.
    ORDER BY was IS NOT NULL
  LOOP
    IF alike.state IS NOT NULL THEN
      IF s.counts[alike.state] = 0 OR (alike.first_at, alike.first_seq) < (s.floor_ats[alike.state], s.floor_seqs[alike.state]) THEN
        s.floor_ats[alike.state] := alike.first_at;
        s.floor_seqs[alike.state] := alike.first_seq;
      END IF;
      s.counts[alike.state] := s.counts[alike.state] + alike.jobs;
      IF alike.state IN (${DELAYED}, ${WAITING}, ${HELD}) THEN s.job_signals := s.job_signals + 1; END IF;
    END IF;
    IF alike.line_rank IS NOT NULL THEN
      s.keyless := s.keyless + alike.jobs;
      s.keyless_marks := millrace.with_mark(s.keyless_marks, alike.line_rank, alike.first_place, alike.first_seq);
    END IF;
    IF alike.was IS NOT NULL THEN s.counts[alike.was] := s.counts[alike.was] - alike.jobs; END IF;
    IF alike.was = ${WAITING} AND NOT alike.is_keyed THEN s.keyless := s.keyless - alike.jobs; END IF;
    s.arrivals := s.arrivals + alike.arrivals;
    has_delayed := has_delayed OR ${DELAYED} IN (alike.was, alike.state);
    has_keys := has_keys OR alike.is_keyed;
    IF alike.is_keyed AND (alike.was = ${ACTIVE} AND alike.state IN (${COMPLETED}, ${FAILED}) AND NOT alike.has_refunds) IS NOT TRUE THEN
      have_keys_only_ended := false;
    END IF;
    has_sequences := has_sequences OR alike.has_sequences AND alike.was IS NOT NULL;
    has_members := has_members OR alike.has_members AND alike.was IS NOT NULL;
  END LOOP;
  IF s.keyless = 0 THEN s.keyless_marks := '{}'; END IF;
  IF has_delayed THEN PERFORM millrace.count_delayed(s, moves); END IF;
  IF has_keys AND have_keys_only_ended AND ${HAS_PLAIN_LANES} THEN
    s := millrace.end_turns(s, moves);
  ELSIF has_keys THEN
    s := millrace.change_lanes(s, ARRAY(
      SELECT ROW(lane, min(key COLLATE "C"), count(*), ${gained(WAITING)}, ${gained(HELD)}, ${gained(ACTIVE)},
        ${firstPlace(WAITING)}, ${firstPlace(HELD)}, bool_or(was IN (${WAITING}, ${HELD})), NULL,
        array_agg(refunded_at) FILTER (WHERE refunded_at IS NOT NULL))::millrace.lane_change
      FROM unnest(moves) WHERE lane <> 0 AND (was IN ${IN_LANE} OR state IN ${IN_LANE}) GROUP BY lane ORDER BY min(seq)));
  END IF;
  IF has_sequences THEN s := millrace.let_next_go(s, moves); END IF;
  IF has_members THEN
    FOR alike IN
      SELECT batch, batch_source, count(*) FILTER (WHERE state = ${COMPLETED}) AS completed,
        count(*) FILTER (WHERE ${HAS_ENDED} AND state IS DISTINCT FROM ${COMPLETED})
          - count(*) FILTER (WHERE was = ${FAILED} AND state IS NOT NULL) AS failed
      FROM unnest(moves) WHERE batch IS NOT NULL GROUP BY 1, 2
    LOOP
      CONTINUE WHEN alike.completed = 0 AND alike.failed = 0;
      s := millrace.send_note(s, alike.batch_source,
        jsonb_build_object('id', alike.batch, 'completed', alike.completed, 'failed', alike.failed));
    END LOOP;
  END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.count_delayed(s millrace.source_states, moves millrace.move[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  emptied tid[];
BEGIN
  WITH counted AS (
    INSERT INTO millrace.due_counts AS due
    SELECT s.name, at / 1000, min(at), sum(jobs), coalesce(sum(jobs) FILTER (WHERE lane = 0 AND NOT keeps_place), 0)
    FROM (
      SELECT at, 1 AS jobs, lane, keeps_place FROM unnest(moves) WHERE state = ${DELAYED}
      UNION ALL SELECT was_at, -1, lane, kept_place FROM unnest(moves) WHERE was = ${DELAYED}
    ) AS changes GROUP BY 2
    ON CONFLICT (source, second) DO UPDATE SET first_at = least(due.first_at, excluded.first_at),
      jobs = due.jobs + excluded.jobs, arrivals = due.arrivals + excluded.arrivals
    RETURNING ctid AS tid, jobs
  )
  SELECT array_agg(tid) INTO emptied FROM counted WHERE jobs = 0;
  IF emptied IS NOT NULL THEN DELETE FROM millrace.due_counts WHERE ctid = ANY (emptied); END IF;
END $$;

-- Unblocks the job behind each one that was the first of its sequence, and has ended.
CREATE OR REPLACE FUNCTION millrace.let_next_go(INOUT s millrace.source_states, moves millrace.move[]) LANGUAGE plpgsql AS $$
BEGIN
  s := millrace.unblock(s, ARRAY(
    SELECT next.tid
    FROM (SELECT sequence, seq FROM unnest(moves) WHERE sequence IS NOT NULL AND was <> ${BLOCKED} AND ${HAS_ENDED}) AS ended,
      LATERAL (
        SELECT ctid AS tid, state FROM millrace.jobs
        WHERE source = s.name AND sequence = ended.sequence AND state IN ${UNFINISHED} AND seq > ended.seq ORDER BY seq LIMIT 1
      ) AS next
    WHERE next.state = ${BLOCKED}));
END $$;

-- Each is ready from now, or from its own time if that is later.
CREATE OR REPLACE FUNCTION millrace.unblock(INOUT s millrace.source_states, tids tid[]) LANGUAGE plpgsql AS $$
DECLARE
  moves millrace.move[];
BEGIN
  IF cardinality(tids) = 0 THEN RETURN; END IF;
  WITH moved AS (
    UPDATE millrace.jobs AS j SET ${scheduled("greatest(j.at, s.now)")} WHERE ctid = ANY (tids)
    RETURNING ${moveOf(`${BLOCKED}, NULL, NULL`)} AS move
  )
  SELECT array_agg(move) INTO moves FROM moved;
  s := millrace.account(s, moves);
END $$;
`;
