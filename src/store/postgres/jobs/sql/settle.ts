// What ends or extends an attempt. rules.ts and story.ts have decided what each outcome means, and ../settle.ts sends that.

import { CANCELLED } from "../../../rules.ts";
import { STORY_BOUNDS } from "../../../story.ts";
import { entryState, FAR, leasedJob, lowerFloor, moveOf, PLANNED, SKIP_SYNC } from "./fragments.ts";
import { ACTIVE, COMPLETED, FAILED, WAITING } from "./tables.ts";

/** Settling prunes once this many jobs are past the count, so that small batches do not each pay for a delete. */
const SLACK_JOBS = 200;

export const CANCELLED_JSON = `'${JSON.stringify(CANCELLED)}'`;

/** The runner's times are kept between the claim and now. */
const FINISHED = "greatest(j.started, least(e.finished, s.now))";
const STARTED = `greatest(j.started, least(coalesce(e.started, 0), ${FINISHED}))`;
/** `effectOf` for a job that was cancelled: it fails if it would otherwise run again. */
const IS_CUT_OFF = "(j.cancelled AND e.delay_ms IS NOT NULL)";
const RUNS_AGAIN = "(NOT j.cancelled AND e.delay_ms IS NOT NULL)";
const DUE = "(s.now + e.delay_ms)";
const ENTRY = `format('{"attempt":%s,"startedAtMs":%s,"finishedAtMs":%s,%s%s%s', j.attempts, ${STARTED}, ${FINISHED},
  '"host":"' || j.host || '",', '"logs":' || coalesce(e.logs, j.logs) || ',', substr(e.entry, 2))`;

/** Of the jobs that have `ended`, those that are listed in a claim are counted for `leave_claims`. */
const CLAIM_OF_OLD = `old.state = ${WAITING} AS is_young, old.started AS claimed_at, old.lease`;
const CLAIM_COUNTS = `ARRAY(
  SELECT ROW(claimed_at, lease, count(*))::millrace.claim_count FROM ended WHERE is_young GROUP BY claimed_at, lease)`;

export const SETTLE = `
-- trimStory of story.ts.
CREATE OR REPLACE FUNCTION millrace.story_with(story text, entry text) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
  entries text[] := string_to_array(story, chr(10)) || entry;
  bytes int := coalesce(octet_length(story) - cardinality(entries) + 2, 0) + octet_length(entry);
  dropped int;
BEGIN
  WHILE cardinality(entries) > 1 AND (cardinality(entries) > ${STORY_BOUNDS.entries} OR bytes > ${STORY_BOUNDS.bytes}) LOOP
    dropped := least(2, cardinality(entries) - 1);
    bytes := bytes - octet_length(entries[dropped]);
    entries := entries[:dropped - 1] || entries[dropped + 1:];
  END LOOP;
  RETURN array_to_string(entries, chr(10));
END $$;

-- An EndingRow of settle.ts. A completion has a result, a job that may run again has a delay, and any other has failed.
CREATE TYPE millrace.ending AS (
  nth int, id text COLLATE "C", lease bigint, started bigint, finished bigint, result text, delay_ms bigint, error text,
  returns_try boolean, counts_stall boolean, keeps_place boolean, refunded_at bigint, hold_ms bigint, entry text, logs text,
  checkpoint text
);

-- What has been done to the rows of jobs whose leases were still held. Those that were cut off have no follow-ups.
CREATE TYPE millrace.ended AS (
  accepted int[], cut_off int[], moves millrace.move[], hold_ms bigint, has_refunds boolean,
  deleted bigint, given_ids bigint, first_spent bigint
);

-- For endings that are final, it needs only the name and the time of the source.
CREATE OR REPLACE FUNCTION millrace.end_attempts(s millrace.source_states, q millrace.queue, endings millrace.ending[], OUT done millrace.ended)
LANGUAGE plpgsql AS $$
DECLARE
  claims millrace.claim_count[];
BEGIN
  WITH ended AS (
    UPDATE millrace.jobs AS j SET
      state = CASE WHEN e.result IS NOT NULL THEN ${COMPLETED} WHEN ${RUNS_AGAIN} THEN ${entryState(DUE, "j.lane")} ELSE ${FAILED} END,
      at = CASE WHEN NOT ${RUNS_AGAIN} THEN ${FINISHED} WHEN e.keeps_place AND e.delay_ms = 0 THEN j.ready ELSE ${DUE} END,
      place = CASE WHEN ${RUNS_AGAIN} AND e.keeps_place IS NULL THEN ${DUE} ELSE j.place END,
      ready = CASE WHEN ${RUNS_AGAIN} AND e.keeps_place IS NULL THEN ${DUE} ELSE j.ready END,
      keeps_place = e.keeps_place IS TRUE, held_in = s.version, lease = NULL, logs = NULL, result = e.result,
      started = CASE WHEN e.refunded_at IS NULL THEN ${STARTED} END,
      has_started = j.has_started OR e.refunded_at IS NULL,
      attempts = j.attempts - (e.returns_try IS TRUE)::int,
      stalls = least(j.stalls + (e.counts_stall IS TRUE)::int, q.max_stalls),
      error = CASE WHEN ${IS_CUT_OFF} THEN ${CANCELLED_JSON} WHEN e.result IS NULL THEN coalesce(e.error, j.error) END,
      checkpoint = CASE WHEN j.cancelled THEN j.checkpoint ELSE coalesce(e.checkpoint, j.checkpoint) END,
      story = CASE WHEN e.entry IS NULL THEN j.story ELSE millrace.story_with(j.story, ${ENTRY}) END,
      entries = CASE WHEN e.entry IS NULL THEN j.entries ELSE coalesce(j.entries, 0) + 1 END
    FROM unnest(endings) AS e, ${leasedJob("s.name", "e.id", "e.lease")} WHERE j.ctid = old.tid
    RETURNING ${CLAIM_OF_OLD}, e.nth, e.hold_ms, e.refunded_at, ${IS_CUT_OFF} AS is_cut_off, ${moveOf(`${ACTIVE}, NULL, NULL`, "j.state", "e.refunded_at")} AS move
  )
  SELECT array_agg(nth), array_agg(nth) FILTER (WHERE is_cut_off), array_agg(move), max(ended.hold_ms), count(refunded_at) > 0,
    ${CLAIM_COUNTS}
  INTO done.accepted, done.cut_off, done.moves, done.hold_ms, done.has_refunds, claims FROM ended;
  PERFORM millrace.leave_claims(s, claims);
END $$;

-- Before revision 2 these had no parameter for addresses. A call without them still works.
DROP FUNCTION IF EXISTS millrace.complete_unkept(millrace.source_states, text, text, text);
DROP FUNCTION IF EXISTS millrace.settle(json, text[], text[], text[], text[], json);

-- Completes jobs of a queue that keeps no completed job, by deleting them. Each list has a value on each line. A job is
-- looked for at the address where its claim left it, and by its id only if it has moved since. Only a job with a key, a
-- sequence or a batch gets a move.
CREATE OR REPLACE FUNCTION millrace.complete_unkept(
  s millrace.source_states, nths text, ids text, leases text, tids text DEFAULT NULL, OUT done millrace.ended
) LANGUAGE plpgsql AS $$
DECLARE
  given_nths int[] := string_to_array(nths, chr(10))::int[];
  given_ids text[] := string_to_array(ids, chr(10));
  given_leases bigint[] := string_to_array(leases, chr(10))::bigint[];
  addresses tid[] := string_to_array(tids, chr(10), '')::tid[];
  alike record;
  claims millrace.claim_count[] := '{}';
  deleted_ids text[] := '{}';
  deleted_leases bigint[] := '{}';
BEGIN
  done := ROW(given_nths, NULL, '{}', NULL, NULL, 0, 0, NULL);
  FOR look IN 1..2 LOOP
    IF look = 2 THEN
      -- Some were not at their addresses. Those that still hold their leases get the addresses that they have now.
      addresses := ARRAY(SELECT old.tid FROM unnest(given_ids, given_leases) AS e (id, lease), ${leasedJob("s.name", "e.id", "e.lease")});
    END IF;
    -- A row's address can pass to another job, so the id is checked too. IS TRUE has that done by a hash, and not by a join.
    FOR alike IN
      WITH ended AS (
        DELETE FROM millrace.jobs AS j
        WHERE j.ctid = ANY (addresses) AND ((j.lease, j.id) IN (SELECT unnest(given_leases), unnest(given_ids)) AND j.source = s.name) IS TRUE
        RETURNING CASE WHEN j.state = ${WAITING} THEN j.started END AS claimed_at, j.lease, j.id, j.remembered,
          CASE WHEN j.lane <> 0 OR j.sequence IS NOT NULL OR j.batch IS NOT NULL THEN ${moveOf(`${ACTIVE}, NULL, NULL`, `${COMPLETED}`)} END AS move
      ), spent AS (
        INSERT INTO millrace.spent_ids SELECT s.name, id, remembered FROM ended WHERE remembered > s.now
      )
      SELECT claimed_at, lease, array_agg(id) AS ids, array_agg(move) FILTER (WHERE move IS DISTINCT FROM NULL) AS moves,
        count(remembered) AS given_ids, min(remembered) FILTER (WHERE remembered > s.now) AS first_spent
      FROM ended GROUP BY claimed_at, lease
    LOOP
      deleted_ids := deleted_ids || alike.ids;
      deleted_leases := deleted_leases || array_fill(alike.lease, ARRAY[cardinality(alike.ids)]);
      done.moves := done.moves || alike.moves;
      done.given_ids := done.given_ids + alike.given_ids;
      done.first_spent := least(done.first_spent, alike.first_spent);
      CONTINUE WHEN alike.claimed_at IS NULL;
      claims := claims || ROW(alike.claimed_at, alike.lease, cardinality(alike.ids))::millrace.claim_count;
    END LOOP;
    done.deleted := cardinality(deleted_ids);
    EXIT WHEN done.deleted = cardinality(given_nths);
  END LOOP;
  PERFORM millrace.leave_claims(s, claims);
  IF done.deleted < cardinality(given_nths) THEN
    done.accepted := ARRAY(
      SELECT min(nth) FROM unnest(given_nths, given_ids, given_leases) AS e (nth, id, lease)
      WHERE ((lease, id) IN (SELECT unnest(deleted_leases), unnest(deleted_ids))) IS TRUE GROUP BY lease, id);
  END IF;
  IF done.deleted = 0 THEN done := NULL; END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.account_endings(INOUT s millrace.source_states, q millrace.queue, done millrace.ended) LANGUAGE plpgsql AS $$
DECLARE
  moved int := coalesce(cardinality(done.moves), 0);
BEGIN
  IF done.accepted IS NULL THEN RETURN; END IF;
  s := millrace.account(s, done.moves);
  IF done.deleted > 0 THEN
    s.counts[${ACTIVE}] := s.counts[${ACTIVE}] - (done.deleted - moved);
    s.counts[${COMPLETED}] := s.counts[${COMPLETED}] - moved;
    s.first_spent := least(s.first_spent, done.first_spent);
    IF done.given_ids > 0 THEN s := millrace.forget_spent_ids(s, 2 * done.given_ids); END IF;
  END IF;
  s.opens := greatest(s.opens, s.now + done.hold_ms);
  IF done.has_refunds AND q.rate_max IS NOT NULL THEN
    PERFORM millrace.refund_rate(q, refunded_at, count(*)) FROM unnest(done.moves) WHERE refunded_at IS NOT NULL GROUP BY refunded_at;
  END IF;
  IF done.has_refunds AND q.rate_max IS NOT NULL OR q.max_active IS NOT NULL THEN s.job_signals := s.job_signals + 1; END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.to_endings(list text) RETURNS millrace.ending[] LANGUAGE plpgsql AS $$
BEGIN
  RETURN ARRAY(SELECT e FROM json_populate_recordset(NULL::millrace.ending, list::json) AS e);
END $$;

-- Returns the nth of each settlement that it stored. Each source has a list of final endings, a list of the others, and
-- the four lists of complete_unkept. A follow-up has the nth of its settlement as its number.
CREATE OR REPLACE FUNCTION millrace.settle(
  queue json, names text[], finals text[], others text[], unkept text[], follow_ups json, unkept_tids text[] DEFAULT NULL
) RETURNS json
LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  q millrace.queue := json_populate_record(NULL::millrace.queue, queue);
  now_ms bigint := millrace.lock_leases(names);
  was millrace.source_states;
  s millrace.source_states;
  deleted millrace.ended[];
  finished millrace.ended[];
  rest millrace.ended;
  accepted int[] := '{}';
  cut_off int[] := '{}';
  settled int[];
  excess bigint;
BEGIN
  FOR each IN 1..cardinality(names) LOOP
    s.name := names[each];
    s.now := now_ms;
    IF unkept[3 * each] <> '' THEN
      deleted[each] := millrace.complete_unkept(s, unkept[3 * each - 2], unkept[3 * each - 1], unkept[3 * each], unkept_tids[each]);
    END IF;
    IF finals[each] <> '[]' THEN finished[each] := millrace.end_attempts(s, q, millrace.to_endings(finals[each])); END IF;
  END LOOP;
  now_ms := millrace.lock_sources(CASE WHEN q.rate_max IS NULL THEN names ELSE names || q.sources END);
  FOR each IN 1..cardinality(names) LOOP
    was := millrace.read_source(names[each], now_ms);
    s := millrace.account_endings(millrace.account_endings(was, q, deleted[each]), q, finished[each]);
    rest := NULL;
    IF others[each] <> '[]' THEN
      rest := millrace.end_attempts(s, q, millrace.to_endings(others[each]));
      s := millrace.account_endings(s, q, rest);
    END IF;
    settled := (deleted[each]).accepted || (finished[each]).accepted || rest.accepted;
    accepted := accepted || settled;
    cut_off := cut_off || rest.cut_off;
    -- Each settlement pays for its own pruning and a little more, so retention keeps up with any drain rate.
    FOR state IN ${COMPLETED}..${FAILED} LOOP
      excess := s.counts[state] - q.keep_counts[state - ${COMPLETED - 1}];
      IF excess >= ${SLACK_JOBS} THEN
        s := millrace.prune(s, state, least(excess, coalesce(cardinality(settled), 0) + ${SLACK_JOBS}), ${FAR});
      END IF;
    END LOOP;
    PERFORM millrace.save_source(s, was);
  END LOOP;
  IF follow_ups IS NOT NULL THEN
    PERFORM millrace.append(ARRAY(
      SELECT r FROM json_populate_recordset(NULL::millrace.inbox, follow_ups) AS r
      WHERE number::int = ANY (accepted) AND number::int <> ALL (cut_off)), now_ms);
  END IF;
  RETURN to_json(accepted);
END $$;

-- Returns, for each lease, whether its job was cancelled, or null if it is lost.
CREATE OR REPLACE FUNCTION millrace.renew(names text[], ids text[], leases bigint[], lease_ms bigint) RETURNS boolean[]
LANGUAGE plpgsql ${PLANNED} AS $$
DECLARE
  now_ms bigint := millrace.lock_leases(names);
  answers boolean[] := array_fill(NULL::boolean, ARRAY[cardinality(ids)]);
  renewed record;
  was millrace.source_states;
  s millrace.source_states;
BEGIN
  ${SKIP_SYNC};
  FOR renewed IN
    UPDATE millrace.jobs AS j SET state = ${ACTIVE}, at = now_ms + lease_ms
    FROM unnest(names, ids, leases) WITH ORDINALITY AS given (source, id, lease, nth),
      ${leasedJob("given.source", "given.id", "given.lease")}
    WHERE j.ctid = old.tid RETURNING given.nth, j.cancelled
  LOOP
    answers[renewed.nth] := renewed.cancelled;
  END LOOP;
  -- A shorter lease than before may end below the floor.
  PERFORM millrace.lock_sources(names);
  FOR renewed IN SELECT DISTINCT unnest(names) AS source LOOP
    was := millrace.read_source(renewed.source, now_ms);
    CONTINUE WHEN was.floor_ats[${ACTIVE}] < now_ms + lease_ms;
    s := was;
    ${lowerFloor(ACTIVE, "now_ms + lease_ms")}
    PERFORM millrace.save_source(s, was);
  END LOOP;
  RETURN answers;
END $$;

CREATE OR REPLACE FUNCTION millrace.report(of_source text, of_id text, of_lease bigint, new_progress text, new_checkpoint text, new_logs text)
RETURNS boolean LANGUAGE plpgsql ${PLANNED} AS $$
BEGIN
  IF new_checkpoint IS NULL THEN ${SKIP_SYNC}; END IF;
  PERFORM millrace.lock_leases(ARRAY[of_source]);
  UPDATE millrace.jobs SET progress = coalesce(new_progress, progress), checkpoint = coalesce(new_checkpoint, checkpoint),
    logs = coalesce(new_logs, logs)
  WHERE id = of_id AND source = of_source AND lease = of_lease;
  RETURN FOUND;
END $$;
`;
