// A claim goes through its queue's sources in order, under their locks. In each it takes in what has come or is due, and
// then claim-passes.ts takes jobs from the line. It answers with those jobs, and with when to ask again.

import { STEP_BOUNDS } from "../../../../rules.ts";
import {
  AS_IT_WAS,
  entryState,
  HAS_DUE_JOBS,
  IS_OPEN,
  inState,
  moveOf,
  PLANNED,
  SKIP_SYNC,
  UNBUFFERED,
} from "../fragments.ts";
import { NEEDS_REVIEW } from "../lanes/keys.ts";
import { ACTIVE, DELAYED, HELD, WAITING } from "../tables.ts";

/** How soon to ask again if someone else, such as an open psql, has locked the rows that are next. */
const LOCKED_RETRY_MS = 250;

export const CLAIM = `
CREATE OR REPLACE FUNCTION millrace.take_in_due(INOUT s millrace.source_states) LANGUAGE plpgsql AS $$
DECLARE
  moves millrace.move[];
BEGIN
  IF NOT ${HAS_DUE_JOBS} THEN RETURN; END IF;
  WITH moved AS (
    UPDATE millrace.jobs AS j SET state = ${entryState("j.at", "j.lane")}, at = j.ready, held_in = s.version
    FROM (
      SELECT ctid AS tid, state, at, keeps_place FROM millrace.jobs
      WHERE ${inState(DELAYED)} AND at <= s.now ORDER BY at, seq LIMIT ${STEP_BOUNDS.jobs}
    ) AS old
    WHERE j.ctid = old.tid RETURNING ${moveOf(AS_IT_WAS)} AS move
  )
  SELECT array_agg(move) INTO moves FROM moved;
  s := millrace.raise_floor(millrace.account(s, moves), ${DELAYED});
END $$;

CREATE OR REPLACE FUNCTION millrace.claim_in_order(q millrace.queue, now_ms bigint, wanted int, max_bytes bigint, lease bigint, host text)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  were millrace.source_states[];
  s millrace.source_states;
  c millrace.claiming := ROW(lease, host, 0, max_bytes, NULL, 0, false, false, '');
  active bigint := 0;
  step record;
  lists text[] := '{}';
  chance bigint;
  ready bigint;
BEGIN
  FOR each IN 1..cardinality(q.sources) LOOP
    s := millrace.read_source(q.sources[each], now_ms);
    were[each] := s;
    active := active + s.counts[${ACTIVE}];
  END LOOP;
  c.room := greatest(0, least(wanted, q.max_active - active));
  IF q.rate_max IS NOT NULL THEN
    c.room := least(c.room, millrace.rate_room(q, now_ms));
    c.allowed_from := millrace.allowed_from(q, c.room);
  END IF;
  FOR each IN 1..cardinality(q.sources) LOOP
    s := were[each];
    IF ${NEEDS_REVIEW} THEN s := millrace.review_keys(s, q); END IF;
    c.rows := '';
    c.is_stuck := false;
    s := millrace.take_in_inbox(s);
    IF ${HAS_DUE_JOBS} THEN s := millrace.take_in_due(s); END IF;
    IF ${IS_OPEN} AND s.counts[${WAITING}] > 0 THEN
      step := millrace.claim_from(s, c, q);
      s := step.s;
      c := step.c;
      -- A later source must wait while this one has jobs that did not fit the passes.
      c.is_full := c.is_full OR s.keyless + s.lanes_in_turn > 0 AND NOT c.is_stuck;
    END IF;
    -- Jobs that were taken in and claimed at once are no reason to wake anyone.
    IF s.counts[${WAITING}] + s.counts[${HELD}] = 0 AND s.counts[${DELAYED}] = 0 THEN s.job_signals := (were[each]).job_signals; END IF;
    lists := lists || ('[' || c.rows || ']');
    PERFORM millrace.save_source(s, were[each]);
    CONTINUE WHEN s.paused;
    ready := least(
      CASE WHEN c.is_stuck THEN now_ms + ${LOCKED_RETRY_MS} WHEN s.keyless + s.lanes_in_turn > 0 THEN now_ms END,
      CASE WHEN s.inbox_first IS NOT NULL OR s.sweep_from IS NOT NULL AND s.counts[${HELD}] > 0 THEN now_ms END,
      CASE WHEN s.counts[${DELAYED}] > 0 THEN s.floor_ats[${DELAYED}] END,
      CASE WHEN s.counts[${HELD}] > 0 AND (s.key_rate_max IS NOT NULL OR s.first_review <= now_ms) THEN s.first_review END);
    IF ready IS NOT NULL THEN chance := least(chance, greatest(ready, s.opens, now_ms)); END IF;
  END LOOP;
  IF q.rate_max IS NOT NULL THEN
    IF c.jobs > 0 THEN PERFORM millrace.take_from_rate(q, now_ms, c.jobs); END IF;
    IF chance IS NOT NULL THEN chance := greatest(chance, (millrace.allowed_from(q, 1))[1]); END IF;
  END IF;
  IF c.jobs = 0 THEN ${SKIP_SYNC}; END IF;
  IF active + c.jobs >= q.max_active THEN chance := NULL; END IF;
  IF max_bytes - c.bytes_left + 100 * c.jobs > ${UNBUFFERED.bytes} THEN
    PERFORM set_config('tcp_user_timeout', '${UNBUFFERED.patienceMs}', true);
  END IF;
  RETURN format('[%s,%s,[%s]]', now_ms, coalesce((chance - now_ms)::text, 'null'), array_to_string(lists, ','));
END $$;

-- Returns a ClaimAnswer of claim.ts.
CREATE OR REPLACE FUNCTION millrace.claim(queue json, wanted int, max_bytes bigint, lease bigint, host text) RETURNS text
LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  q millrace.queue := json_populate_record(NULL::millrace.queue, queue);
  now_ms bigint := millrace.lock_sources(q.sources);
  answer text := millrace.hand_over(q, now_ms, wanted, lease, host);
BEGIN
  IF answer IS NOT NULL THEN RETURN answer; END IF;
  RETURN millrace.claim_in_order(q, now_ms, wanted, max_bytes, lease, host);
END $$;
`;
