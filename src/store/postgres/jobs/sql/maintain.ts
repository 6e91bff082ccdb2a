// The chores of a source, each a bounded step. Whether it has any is found with no lock and no write.

import { BATCH_KEPT_MS } from "../../../admission.ts";
import { STEP_BOUNDS } from "../../../rules.ts";
import { bytesOf, FAR, IS_PLAIN_ARRIVAL, inState, PLANNED, SKIP_SYNC } from "./fragments.ts";
import { NEEDS_REVIEW } from "./lanes/keys.ts";
import { ACTIVE, COMPLETED, DELAYED, FAILED, WAITING } from "./tables.ts";

export const JOB_BYTES = bytesOf("data", "checkpoint", "result", "error", "story");

const keep = (bound: "counts" | "ms", state: number | string) => `q.keep_${bound}[${state} - ${COMPLETED - 1}]`;
const hasReached = (state: number | string, atMs: string) =>
  `(s.counts[${state}] > 0 AND s.floor_ats[${state}] <= ${atMs})`;
const needsPruning = (state: number) =>
  `s.counts[${state}] > ${keep("counts", state)} OR ${hasReached(state, `s.now - ${keep("ms", state)}`)}`;

/** A plain job that has only just come is left for the claim that it has woken, which would otherwise wait for the lock. */
const FRESH_MS = 250;
const HAS_PENDING_CHORES = `s.inbox_first IS NOT NULL OR millrace.has_pending(s) AND NOT EXISTS (
          SELECT FROM millrace.pending(s, 1) WHERE ${IS_PLAIN_ARRIVAL} AND at BETWEEN now_ms - ${FRESH_MS} AND now_ms)`;

export const MAINTAIN = `
-- Removes the oldest finished jobs, and remembers their ids.
CREATE OR REPLACE FUNCTION millrace.prune(INOUT s millrace.source_states, of_state int, most bigint, until bigint) LANGUAGE plpgsql AS $$
DECLARE
  pruned record;
BEGIN
  WITH oldest AS (
    SELECT tid, sum(bytes) OVER (ROWS UNBOUNDED PRECEDING) - bytes AS bytes_before FROM (
      SELECT ctid AS tid, ${JOB_BYTES} AS bytes FROM millrace.jobs
      WHERE ${inState("of_state")} AND at <= until ORDER BY at, seq LIMIT most
    ) AS sized
  ), gone AS (
    DELETE FROM millrace.jobs AS j USING oldest WHERE j.ctid = oldest.tid AND bytes_before < ${STEP_BOUNDS.bytes}
    RETURNING j.id, j.remembered, j.at
  ), spent AS (
    INSERT INTO millrace.spent_ids SELECT s.name, id, remembered FROM gone WHERE remembered > s.now
  )
  SELECT count(*) AS jobs, max(at) AS last_at, count(remembered) AS given_ids,
    min(remembered) FILTER (WHERE remembered > s.now) AS first_spent
  INTO pruned FROM gone;
  s.counts[of_state] := s.counts[of_state] - pruned.jobs;
  IF pruned.last_at > s.floor_ats[of_state] THEN
    s.floor_ats[of_state] := pruned.last_at;
    s.floor_seqs[of_state] := 0;
  END IF;
  s.first_spent := least(s.first_spent, pruned.first_spent);
  IF pruned.given_ids > 0 THEN s := millrace.forget_spent_ids(s, 2 * pruned.given_ids); END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.forget_spent_ids(INOUT s millrace.source_states, most bigint) LANGUAGE plpgsql AS $$
BEGIN
  IF (s.first_spent <= s.now) IS NOT TRUE THEN RETURN; END IF;
  DELETE FROM millrace.spent_ids WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM millrace.spent_ids WHERE source = s.name AND expires BETWEEN s.first_spent AND s.now ORDER BY expires LIMIT most));
  s.first_spent := (SELECT min(expires) FROM millrace.spent_ids WHERE source = s.name AND expires >= s.first_spent);
END $$;

-- Returns the sources that have chores. A thorough look trusts no record of what the inbox holds.
CREATE OR REPLACE FUNCTION millrace.with_chores(queues json, is_thorough boolean) RETURNS text[] LANGUAGE plpgsql STABLE ${PLANNED} AS $$
DECLARE
  now_ms bigint := millrace.now_ms();
  q millrace.queue;
  name text;
  s millrace.source_states;
  names text[] := '{}';
BEGIN
  FOR q IN SELECT * FROM json_populate_recordset(NULL::millrace.queue, queues) LOOP
    FOREACH name IN ARRAY q.sources LOOP
      s := millrace.read_source(name, now_ms);
      IF ${hasReached(DELAYED, "now_ms")} OR ${hasReached(ACTIVE, "now_ms")} OR ${NEEDS_REVIEW}
        OR ${needsPruning(COMPLETED)} OR ${needsPruning(FAILED)}
        OR s.first_claim IS NOT NULL OR s.first_spent <= now_ms OR s.first_batch_end <= now_ms - ${BATCH_KEPT_MS}
        OR ${HAS_PENDING_CHORES} OR millrace.raise_floor(s, ${WAITING}) IS DISTINCT FROM s
        OR is_thorough AND millrace.inbox_range(s) IS NOT NULL
      THEN names := names || name; END IF;
    END LOOP;
  END LOOP;
  RETURN names;
END $$;

-- The first and last number in a source's inbox, or null if it is empty.
CREATE OR REPLACE FUNCTION millrace.inbox_range(s millrace.source_states) RETURNS bigint[] LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN (SELECT nullif(ARRAY[min(number), max(number)], '{NULL,NULL}') FROM millrace.inbox WHERE source = s.name AND number > 0);
END $$;

-- Each expired lease gets the ending that is given. Returns whether the inbox has more.
CREATE OR REPLACE FUNCTION millrace.do_chores(queue json, of_source text, stall json, is_thorough boolean) RETURNS boolean
LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  q millrace.queue := json_populate_record(NULL::millrace.queue, queue);
  leases_locked_at bigint := millrace.lock_leases(ARRAY[of_source]);
  now_ms bigint := millrace.lock_sources(ARRAY[of_source]);
  was millrace.source_states := millrace.read_source(of_source, now_ms);
  s millrace.source_states := millrace.review_keys(was, q);
  numbers bigint[];
  e millrace.ending := json_populate_record(NULL::millrace.ending, stall);
  endings millrace.ending[] := '{}';
  expired record;
  bytes bigint := 0;
BEGIN
  ${SKIP_SYNC};
  IF is_thorough THEN
    numbers := millrace.inbox_range(s);
    s.inbox_first := numbers[1];
    s.inbox_last := numbers[2];
  END IF;
  IF ${HAS_PENDING_CHORES} THEN s := millrace.take_in_inbox(s); END IF;
  s := millrace.age_claims(millrace.take_in_due(s));
  IF ${hasReached(ACTIVE, "now_ms")} THEN
    FOR expired IN
      SELECT id, lease, ${bytesOf("story", "logs")} AS bytes FROM millrace.jobs
      WHERE ${inState(ACTIVE)} AND at <= now_ms ORDER BY at, seq LIMIT ${STEP_BOUNDS.jobs}
    LOOP
      e.id := expired.id;
      e.lease := expired.lease;
      endings := endings || e;
      bytes := bytes + expired.bytes;
      EXIT WHEN bytes >= ${STEP_BOUNDS.bytes};
    END LOOP;
    s := millrace.raise_floor(millrace.account_endings(s, q, millrace.end_attempts(s, q, endings)), ${ACTIVE});
  END IF;
  FOR state IN ${COMPLETED}..${FAILED} LOOP
    IF s.counts[state] > ${keep("counts", "state")} THEN
      s := millrace.prune(s, state, least(s.counts[state] - ${keep("counts", "state")}, ${STEP_BOUNDS.jobs}), ${FAR});
    END IF;
    IF ${hasReached("state", `now_ms - ${keep("ms", "state")}`)} THEN
      s := millrace.raise_floor(millrace.prune(s, state, ${STEP_BOUNDS.jobs}, now_ms - ${keep("ms", "state")}), state);
    END IF;
  END LOOP;
  s := millrace.forget_batches(millrace.forget_spent_ids(s, ${STEP_BOUNDS.jobs}), ${STEP_BOUNDS.jobs});
  PERFORM millrace.save_source(millrace.raise_floor(s, ${WAITING}), was);
  RETURN s.inbox_first IS NOT NULL;
END $$;
`;
