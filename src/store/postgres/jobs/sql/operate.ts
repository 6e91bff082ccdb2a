// What operators do to jobs.

import { STEP_BOUNDS } from "../../../rules.ts";
import { AS_IT_WAS, entryState, moveOf, PLANNED, STATE, scheduled } from "./fragments.ts";
import { JOB_BYTES } from "./maintain.ts";
import { CANCELLED_JSON } from "./settle.ts";
import { ACTIVE, BLOCKED, DELAYED, FAILED, HELD, QUEUED, UNFINISHED, WAITING } from "./tables.ts";

/** The assignments that note in the job's story who did this. */
const SIGNED = `story = CASE WHEN who IS NULL THEN j.story
    ELSE millrace.story_with(j.story, format('{"action":"%s","atMs":%s,"who":"%s"}', action, s.now, who)) END,
  entries = CASE WHEN who IS NULL THEN j.entries ELSE coalesce(j.entries, 0) + 1 END`;

const IS_BEHIND = `j.is_end AND j.batch_counts IS NULL OR j.sequence IS NOT NULL AND (old.in_sequence > 1 OR (
  SELECT true FROM millrace.jobs
  WHERE source = s.name AND sequence = j.sequence AND state IN ${UNFINISHED} ORDER BY seq DESC LIMIT 1))`;

export const OPERATE = `
CREATE TYPE millrace.found_job AS (tid tid, nth bigint, id text COLLATE "C", state smallint, at bigint, keeps_place boolean, sequence text);

-- Retries, removes, cancels or promotes the first of the jobs that fit a step. Returns how many of the ids it dealt with,
-- and how many jobs it changed. A removal can be limited to jobs that show one state.
CREATE OR REPLACE FUNCTION millrace.operate(of_source text, action text, ids text[], who text, only_state int) RETURNS int[]
LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  leases_locked_at bigint := millrace.lock_leases(ARRAY[of_source]);
  now_ms bigint := millrace.lock_sources(ARRAY[of_source]);
  was millrace.source_states := millrace.read_source(of_source, now_ms);
  s millrace.source_states := millrace.take_in_inbox(was);
  jobs millrace.found_job[];
  done int;
  moves millrace.move[];
  marked int := 0;
BEGIN
  SELECT array_agg(job) FILTER (WHERE (job).id IS NOT NULL), count(*) INTO jobs, done FROM (
    SELECT ROW(j.tid, given.nth, j.id, j.state, j.at, j.keeps_place, j.sequence)::millrace.found_job AS job,
      coalesce(sum(j.bytes) OVER (ORDER BY given.nth ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING), 0) AS bytes_before
    FROM unnest(ids) WITH ORDINALITY AS given (id, nth) LEFT JOIN LATERAL (
      SELECT ctid AS tid, id, ${STATE} AS state, at, keeps_place, sequence, ${JOB_BYTES} AS bytes FROM millrace.jobs
      WHERE id = given.id AND source = s.name OFFSET 0
    ) AS j ON true
  ) AS sized WHERE bytes_before < ${STEP_BOUNDS.bytes};

  CASE action
  WHEN 'retry' THEN
    WITH moved AS (
      UPDATE millrace.jobs AS j SET seq = s.seqs + old.nth, attempts = 0, stalls = 0, started = NULL, has_started = false,
        cancelled = false, ${SIGNED},
        ${scheduled("s.now", `CASE WHEN ${IS_BEHIND} THEN ${BLOCKED} ELSE ${entryState("s.now", "j.lane")} END`)}
      FROM (SELECT *, row_number() OVER (PARTITION BY sequence ORDER BY nth) AS in_sequence FROM unnest(jobs) WHERE state = ${FAILED}) AS old
      WHERE j.ctid = old.tid RETURNING ${moveOf(AS_IT_WAS)} AS move
    )
    SELECT array_agg(move) INTO moves FROM moved;
    IF moves IS NOT NULL THEN s.seqs := s.seqs + done; END IF;
  WHEN 'remove' THEN
    WITH moved AS (
      DELETE FROM millrace.jobs AS j USING unnest(jobs) AS old
      WHERE j.ctid = old.tid AND old.state <> ${ACTIVE} AND coalesce(only_state = CASE
        WHEN old.state = ${HELD} OR old.state = ${DELAYED} AND old.at <= s.now THEN ${WAITING}
        WHEN old.state = ${BLOCKED} THEN ${DELAYED} ELSE old.state END, true)
      RETURNING ${moveOf(AS_IT_WAS, "NULL")} AS move, j.id, CASE WHEN j.has_started AND j.remembered > s.now THEN j.remembered END AS remembered
    ), spent AS (
      INSERT INTO millrace.spent_ids SELECT s.name, id, remembered FROM moved WHERE remembered IS NOT NULL
    )
    SELECT array_agg(move), least(s.first_spent, min(remembered)) INTO moves, s.first_spent FROM moved;
  WHEN 'cancel' THEN
    WITH moved AS (
      UPDATE millrace.jobs AS j SET state = ${FAILED}, at = s.now, error = ${CANCELLED_JSON}, ${SIGNED}
      FROM unnest(jobs) AS old WHERE j.ctid = old.tid AND old.state IN ${QUEUED} RETURNING ${moveOf(AS_IT_WAS)} AS move
    )
    SELECT array_agg(move) INTO moves FROM moved;
    UPDATE millrace.jobs AS j SET cancelled = true, ${SIGNED}
    FROM unnest(jobs) AS old WHERE j.ctid = old.tid AND old.state = ${ACTIVE};
    GET DIAGNOSTICS marked = ROW_COUNT;
    s.cancel_signals := s.cancel_signals + marked;
  WHEN 'promote' THEN
    WITH moved AS (
      UPDATE millrace.jobs AS j SET ${scheduled("s.now")}
      FROM unnest(jobs) AS old WHERE j.ctid = old.tid AND old.state = ${DELAYED} AND old.at > s.now RETURNING ${moveOf(AS_IT_WAS)} AS move
    )
    SELECT array_agg(move) INTO moves FROM moved;
  END CASE;
  PERFORM millrace.save_source(millrace.account(s, moves), was);
  RETURN ARRAY[done, coalesce(cardinality(moves), 0) + marked];
END $$;

CREATE OR REPLACE FUNCTION millrace.set_paused(names text[], paused boolean) RETURNS void LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  now_ms bigint := millrace.lock_sources(names);
  name text;
  was millrace.source_states;
  s millrace.source_states;
BEGIN
  FOREACH name IN ARRAY names LOOP
    was := millrace.read_source(name, now_ms);
    CONTINUE WHEN was.paused = paused;
    s := was;
    s.paused := paused;
    s.pause_signals := s.pause_signals + 1;
    IF NOT paused THEN
      s.opens := greatest(s.opens, now_ms);
      s.job_signals := s.job_signals + 1;
    END IF;
    PERFORM millrace.save_source(s, was);
  END LOOP;
END $$;
`;
