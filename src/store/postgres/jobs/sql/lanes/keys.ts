// A key with waiting or active jobs, or with claims in its rate window, has a row in `lanes`. Its waiting jobs are let in
// or held, as admission.ts says. Whatever changes a key's jobs tells `change_lanes`, which puts that split right and saves
// the rows. It does so for all keys at once, in a few statements, and only the rare cases go key by key.

import { STEP_BOUNDS } from "../../../../rules.ts";
import { FAR, inLane, lowerFloor } from "../fragments.ts";
import { HELD, WAITING } from "../tables.ts";

const STEP_LANES = 1000;
/**
 * While a source has few keys, an idle one keeps its row for a moment. Under an old snapshot, to learn that a key has no
 * row means passing every row that it has had.
 */
export const LINGER = { lanes: 1000, ms: 5000 };
/** A lane gets a new version on every few writes. The others can then stay on their page, and touch no index. */
const WRITES_PER_VERSION = 8;
/** The assignments that go with every change of a lane's row. */
export const COUNT_WRITE = `writes = (writes + 1) % ${WRITES_PER_VERSION}, version = CASE WHEN writes = 0 THEN s.version ELSE version END`;

/** A lane's `size`, which keeps only the first bits of a count. */
export const roundedSize = (jobs: string) =>
  `CASE WHEN ${jobs} > 16 THEN ${jobs} & (-1 << (ln(${jobs}) / ln(2))::int - 3) ELSE nullif(${jobs}, 0) END`;

/** `keyRoom` of admission.ts, for the lane `l`. */
export const KEY_ROOM = `greatest(0, least(s.key_max_active - l.active, s.key_rate_max - l.claims, ${2 ** 31 - 1}))`;

export const IS_UNDER_OTHER_LIMITS = `(s.key_max_active, s.key_rate_max, s.key_window_ms)
  IS DISTINCT FROM (q.key_max_active, q.key_rate_max, q.key_window_ms)`;
export const NEEDS_REVIEW = `(s.first_review <= s.now OR s.sweep_from IS NOT NULL OR ${IS_UNDER_OTHER_LIMITS})`;

/** How many more of its jobs the lane `l` lets in now. It is negative if too many are let in. */
const MORE = `greatest(-l.steps, least(${KEY_ROOM} - l.let_in, l.held, l.steps))`;

const firstOf = (state: number, floor: string) =>
  `(SELECT ARRAY[rank, place, seq] FROM millrace.jobs WHERE ${inLane(state, "l.lane", floor)} LIMIT 1)`;

export const KEYS = `
-- What a statement did to one key's jobs. A key that has taken a turn has a new one, and has claimed its new active jobs.
CREATE TYPE millrace.lane_change AS (
  lane bigint, key text, moves int, let_in int, held int, active int, first_let_in bigint[], first_held bigint[],
  has_lost_jobs boolean, turn bigint, refunded_ats bigint[]
);

-- A lane between its reading and its saving. Steps are how many of its jobs may be let in or held back this time.
CREATE TYPE millrace.open_lane AS (
  tid tid, lane bigint, key text, turn bigint, rank int, let_in int, held int, active int, claims int, first_claim bigint,
  let_in_floor bigint[], held_floor bigint[], steps int, may_be_overtaken boolean, has_lost_jobs boolean, was_idle boolean,
  claimed int, refunded_ats bigint[]
);

CREATE OR REPLACE FUNCTION millrace.change_lanes(INOUT s millrace.source_states, changes millrace.lane_change[]) LANGUAGE plpgsql AS $$
DECLARE
  lanes millrace.open_lane[];
  share int := greatest(1, ${STEP_BOUNDS.jobs} / greatest(1, cardinality(changes)));
  has_windows boolean;
  needs_holding boolean;
  needs_letting_in boolean;
  one millrace.open_lane;
  held_back int;
BEGIN
  IF cardinality(changes) = 0 THEN RETURN; END IF;
  SELECT array_agg(l::millrace.open_lane), bool_or(l.claims > 0),
    bool_or(l.may_be_overtaken OR l.let_in > ${KEY_ROOM}), bool_or(l.held > 0 AND l.let_in < ${KEY_ROOM})
  INTO lanes, has_windows, needs_holding, needs_letting_in
  FROM (
    SELECT old.tid, c.lane, coalesce(old.key, c.key), coalesce(c.turn, old.turn), old.rank,
      coalesce(old.let_in, 0) + c.let_in AS let_in, coalesce(old.held, 0) + c.held AS held,
      coalesce(old.active, 0) + c.active AS active, coalesce(old.claims, 0) AS claims, old.first_claim,
      least(old.let_in_floor, c.first_let_in), least(old.held_floor, c.first_held), c.moves + share,
      old.let_in > 0 AND c.first_held < coalesce(old.held_floor, '{${FAR}}') AS may_be_overtaken,
      coalesce(c.has_lost_jobs, false), c.moves = 0, CASE WHEN c.turn IS NULL THEN 0 ELSE c.active END AS claimed, c.refunded_ats
    FROM unnest(changes) AS c LEFT JOIN LATERAL (
      SELECT ctid AS tid, * FROM millrace.lanes WHERE source = s.name AND lanes.lane = c.lane ORDER BY version DESC LIMIT 1
    ) AS old ON true
  ) AS l;
  IF has_windows OR needs_holding OR s.key_rate_max IS NOT NULL THEN
    FOR each IN 1..cardinality(lanes) LOOP
      one := millrace.slide_key_window(s, lanes[each]);
      held_back := millrace.hold_back(s, one);
      IF held_back > 0 THEN
        one.let_in := one.let_in - held_back;
        one.held := one.held + held_back;
        one.held_floor := least(one.held_floor, one.let_in_floor);
        one.has_lost_jobs := true;
        s.counts[${WAITING}] := s.counts[${WAITING}] - held_back;
        s.counts[${HELD}] := s.counts[${HELD}] + held_back;
      END IF;
      lanes[each] := one;
    END LOOP;
    needs_letting_in := s.counts[${HELD}] > 0;
  END IF;
  IF needs_letting_in THEN s := millrace.let_in(s, lanes); END IF;
  s := millrace.save_lanes(s, lanes);
END $$;

-- Forgets the claims that have left the key's window or are refunded, and records the new ones.
CREATE OR REPLACE FUNCTION millrace.slide_key_window(s millrace.source_states, INOUT l millrace.open_lane) LANGUAGE plpgsql AS $$
DECLARE
  until bigint := s.now - coalesce(s.key_window_ms, 0);
  refunded_at bigint;
BEGIN
  IF l.claims > 0 AND (l.first_claim <= until OR l.refunded_ats IS NOT NULL) THEN
    FOREACH refunded_at IN ARRAY coalesce(l.refunded_ats, '{}') LOOP
      UPDATE millrace.key_claims SET jobs = jobs - 1 WHERE source = s.name AND lane = l.lane AND at = refunded_at AND jobs > 0;
      l.claims := l.claims - FOUND::int;
    END LOOP;
    IF l.claims = 0 THEN until := ${FAR}; END IF;
    WITH gone AS (
      DELETE FROM millrace.key_claims WHERE source = s.name AND lane = l.lane AND at BETWEEN l.first_claim AND until RETURNING jobs
    )
    SELECT l.claims - coalesce(sum(jobs), 0) INTO l.claims FROM gone;
    IF l.claims = 0 THEN
      DELETE FROM millrace.key_claims WHERE source = s.name AND lane = l.lane AND at > until;
    END IF;
    SELECT min(at) INTO l.first_claim FROM millrace.key_claims WHERE source = s.name AND lane = l.lane AND at > until;
  END IF;
  IF l.claimed = 0 OR s.key_rate_max IS NULL THEN RETURN; END IF;
  INSERT INTO millrace.key_claims AS claims VALUES (s.name, l.lane, s.now, l.claimed)
  ON CONFLICT (source, lane, at) DO UPDATE SET jobs = claims.jobs + excluded.jobs;
  l.claims := l.claims + l.claimed;
  l.first_claim := least(l.first_claim, s.now);
END $$;

-- Holds the jobs that were let in and have lost their room, to a lower limit or a more urgent job. Returns how many.
CREATE OR REPLACE FUNCTION millrace.hold_back(s millrace.source_states, l millrace.open_lane) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
  more int := ${MORE};
  rivals int := CASE WHEN l.may_be_overtaken AND more < l.held THEN least(l.held, l.steps) ELSE 0 END;
  at_risk int := least(l.let_in, rivals - more);
  held_back int;
BEGIN
  IF at_risk <= 0 THEN RETURN 0; END IF;
  UPDATE millrace.jobs SET state = ${HELD}, held_in = NULL WHERE ctid = ANY (ARRAY(
    SELECT tid FROM (
      (SELECT ctid AS tid, rank, place, seq FROM millrace.jobs
        WHERE source = s.name AND state = ${WAITING} AND lane = l.lane AND rank >= 0 AND lease IS NULL
        ORDER BY rank DESC, place DESC, seq DESC LIMIT at_risk)
      UNION ALL (SELECT NULL, rank, place, seq FROM millrace.jobs WHERE ${inLane(HELD, "l.lane", "l.held_floor")} LIMIT rivals)
    ) AS near_edge ORDER BY rank, place, seq OFFSET at_risk + more));
  GET DIAGNOSTICS held_back = ROW_COUNT;
  RETURN held_back;
END $$;

CREATE OR REPLACE FUNCTION millrace.let_in(INOUT s millrace.source_states, lanes millrace.open_lane[]) LANGUAGE plpgsql AS $$
BEGIN
  s := millrace.let_jobs_in(s, ARRAY(
    SELECT first.tid FROM unnest(lanes) AS l, LATERAL (
      SELECT ctid AS tid FROM millrace.jobs WHERE ${inLane(HELD, "l.lane", "l.held_floor")} LIMIT greatest(0, ${MORE})
    ) AS first WHERE ${MORE} > 0));
END $$;

-- The wait of a job that was held begins now. One that has only just come keeps its ready time.
CREATE OR REPLACE FUNCTION millrace.let_jobs_in(INOUT s millrace.source_states, tids tid[]) LANGUAGE plpgsql AS $$
DECLARE
  let_in record;
BEGIN
  WITH moved AS (
    UPDATE millrace.jobs AS j SET state = ${WAITING},
      at = CASE WHEN held_in = s.version THEN ready ELSE s.now END,
      ready = CASE WHEN held_in = s.version THEN ready ELSE s.now END
    WHERE ctid = ANY (tids)
    RETURNING j.at, j.keeps_place AND j.held_in = s.version AS is_back
  )
  SELECT count(*) AS jobs, count(*) FILTER (WHERE is_back IS NOT TRUE) AS arrivals, min(at) AS first_at INTO let_in FROM moved;
  IF let_in.jobs = 0 THEN RETURN; END IF;
  IF s.counts[${WAITING}] = 0 OR let_in.first_at <= s.floor_ats[${WAITING}] THEN
    ${lowerFloor(WAITING, "let_in.first_at")}
  END IF;
  s.counts[${WAITING}] := s.counts[${WAITING}] + let_in.jobs;
  s.counts[${HELD}] := s.counts[${HELD}] - let_in.jobs;
  s.arrivals := s.arrivals + let_in.arrivals;
  s.job_signals := s.job_signals + 1;
END $$;

-- Each lane is saved as it stands after let_in. One that enters the turns, or another priority's, goes to the back.
CREATE OR REPLACE FUNCTION millrace.save_lanes(INOUT s millrace.source_states, lanes millrace.open_lane[]) LANGUAGE plpgsql AS $$
DECLARE
  alike record;
BEGIN
  FOR alike IN
    WITH split AS (
      SELECT l.*, greatest(0, ${MORE}) AS more, ${KEY_ROOM} AS room, l.let_in + l.held + l.active AS jobs,
        least(l.let_in_floor, l.held_floor) AS from_place
      FROM unnest(lanes) WITH ORDINALITY AS l OFFSET 0
    ), floored AS (
      SELECT tid, lane, key, turn, rank AS old_rank, let_in + more AS let_in, held - more AS held, active, claims,
        first_claim, room, jobs, ordinality,
        jobs + claims = 0 AND (was_idle OR s.lanes > ${LINGER.lanes}) AS is_gone,
        CASE WHEN let_in + more = 0 THEN NULL
          WHEN has_lost_jobs OR more > 0 THEN ${firstOf(WAITING, "l.from_place")}
          ELSE let_in_floor END AS let_in_floor,
        CASE WHEN held = more THEN NULL
          WHEN more > 0 OR has_lost_jobs AND claimed = 0 THEN ${firstOf(HELD, "l.held_floor")}
          ELSE held_floor END AS held_floor
      FROM split AS l OFFSET 0
    ), saved AS MATERIALIZED (
      SELECT floored.*, now.rank,
        CASE WHEN tid IS NULL OR now.rank <> coalesce(old_rank, -1) THEN s.turns + ordinality ELSE turn END AS next_turn,
        ${roundedSize("jobs")} AS size,
        CASE WHEN let_in <> least(room, let_in + held) THEN s.now
          WHEN claims > 0 THEN first_claim + coalesce(s.key_window_ms, 0)
          WHEN jobs = 0 AND NOT is_gone THEN s.now + ${LINGER.ms} END AS review
      FROM floored, LATERAL (SELECT CASE WHEN room > 0 THEN let_in_floor[1]::int END AS rank) AS now
    ), dropped AS (
      DELETE FROM millrace.lanes USING saved AS l WHERE lanes.ctid = l.tid AND l.is_gone
    ), changed AS (
      UPDATE millrace.lanes SET ${COUNT_WRITE},
        turn = l.next_turn, review = l.review, first_claim = l.first_claim, claims = l.claims, let_in = l.let_in, held = l.held,
        active = l.active, size = l.size, rank = l.rank, let_in_floor = l.let_in_floor, held_floor = l.held_floor
      FROM saved AS l WHERE lanes.ctid = l.tid AND NOT l.is_gone
    ), made AS (
      INSERT INTO millrace.lanes
      SELECT lane, s.version, next_turn, review, first_claim, claims, let_in, held, active, size, rank, 1, let_in_floor,
        held_floor, s.name, key
      FROM saved WHERE tid IS NULL AND NOT is_gone
    )
    SELECT rank, min(next_turn) AS first_turn, min(review) AS first_review, count(rank) - count(old_rank) AS more_in_turn,
      count(*) FILTER (WHERE NOT is_gone) - count(tid) AS more_lanes
    FROM saved GROUP BY rank
  LOOP
    s.lanes := s.lanes + alike.more_lanes;
    s.lanes_in_turn := s.lanes_in_turn + alike.more_in_turn;
    s.first_review := least(s.first_review, alike.first_review);
    IF alike.rank IS NOT NULL THEN s.turn_marks := millrace.with_mark(s.turn_marks, alike.rank, alike.first_turn, 0); END IF;
  END LOOP;
  s.turns := s.turns + cardinality(lanes);
  IF s.lanes_in_turn = 0 THEN s.turn_marks := '{}'; END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.unchanged(lane bigint) RETURNS millrace.lane_change LANGUAGE sql IMMUTABLE AS $$
  SELECT ROW(lane, NULL, 0, 0, 0, 0, NULL, NULL, false, NULL, NULL)::millrace.lane_change
$$;

-- Adopts the queue's limits, and does one step for the keys that time or a change of limits has affected.
CREATE OR REPLACE FUNCTION millrace.review_keys(INOUT s millrace.source_states, q millrace.queue) LANGUAGE plpgsql AS $$
DECLARE
  next millrace.lane_change[];
BEGIN
  IF ${IS_UNDER_OTHER_LIMITS} THEN
    s.key_max_active := q.key_max_active;
    s.key_rate_max := q.key_rate_max;
    s.key_window_ms := q.key_window_ms;
    s.sweep_from := CASE WHEN s.lanes > 0 THEN '-9223372036854775808'::bigint END;
  END IF;
  IF s.first_review <= s.now THEN
    s := millrace.change_lanes(s, ARRAY(
      SELECT millrace.unchanged(lane) FROM millrace.lanes
      WHERE source = s.name AND review BETWEEN s.first_review AND s.now ORDER BY review LIMIT ${STEP_LANES}));
    s.first_review := (SELECT min(review) FROM millrace.lanes WHERE source = s.name AND review >= s.first_review);
  END IF;
  IF s.sweep_from IS NULL THEN RETURN; END IF;
  next := ARRAY(
    SELECT millrace.unchanged(lane) FROM millrace.lanes
    WHERE source = s.name AND lane >= s.sweep_from ORDER BY lane LIMIT ${STEP_LANES + 1});
  s.sweep_from := (next[${STEP_LANES + 1}]).lane;
  s := millrace.change_lanes(s, next[:${STEP_LANES}]);
END $$;
`;
