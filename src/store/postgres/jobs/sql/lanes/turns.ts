// The two changes that every job with a key makes to its lane: it is claimed, and it ends. `change_lanes` of keys.ts can make
// these as it makes any other, but in several statements. Here each is one.

import { inLane } from "../fragments.ts";
import { HELD, WAITING } from "../tables.ts";
import { COUNT_WRITE, KEY_ROOM, LINGER, roundedSize } from "./keys.ts";

/** Whether these functions may be used. Rate windows, and limits that have just changed, need `change_lanes`. */
export const HAS_PLAIN_LANES = "(s.key_rate_max IS NULL AND s.sweep_from IS NULL)";

export const TURNS = `
-- The lanes at these addresses have given so many jobs, and go to the back with these turns.
CREATE OR REPLACE FUNCTION millrace.take_turns(INOUT s millrace.source_states, tids tid[], counts int[], turns bigint[])
LANGUAGE plpgsql AS $$
DECLARE
  alike record;
BEGIN
  FOR alike IN
    WITH saved AS (
      UPDATE millrace.lanes AS l SET ${COUNT_WRITE}, turn = t.turn, let_in = l.let_in - t.jobs, active = l.active + t.jobs,
        (let_in_floor, rank) = (
          SELECT ARRAY[rank, place, seq], CASE WHEN ${KEY_ROOM} > t.jobs THEN rank END FROM millrace.jobs
          WHERE l.let_in > t.jobs AND ${inLane(WAITING, "l.lane", "l.let_in_floor")} LIMIT 1)
      FROM (SELECT unnest(tids) AS tid, unnest(counts) AS jobs, unnest(turns) AS turn) AS t WHERE l.ctid = t.tid AND t.jobs > 0
      RETURNING l.rank, l.turn
    )
    SELECT rank, min(turn) AS first_turn, count(*) AS lanes FROM saved GROUP BY rank
  LOOP
    IF alike.rank IS NULL THEN s.lanes_in_turn := s.lanes_in_turn - alike.lanes;
    ELSE s.turn_marks := millrace.with_mark(s.turn_marks, alike.rank, alike.first_turn, 0);
    END IF;
  END LOOP;
  IF s.lanes_in_turn = 0 THEN s.turn_marks := '{}'; END IF;
END $$;

-- Active jobs have ended for good. Each leaves its room to the first of its lane's held jobs.
CREATE OR REPLACE FUNCTION millrace.end_turns(INOUT s millrace.source_states, moves millrace.move[]) LANGUAGE plpgsql AS $$
DECLARE
  alike record;
  entering tid[];
BEGIN
  -- opened is each lane with its new room, and more is how many held jobs that lets in. saved is the lane once they are in.
  -- Its held_floor is then the place of the last of them, which may lie before the first job that is still held.
  FOR alike IN
    WITH ended AS (
      SELECT lane, count(*)::int AS jobs, min(seq) AS first_seq FROM unnest(moves) WHERE lane <> 0 GROUP BY lane ORDER BY first_seq
    ), opened AS (
      SELECT l.*, s.turns + row_number() OVER () AS next_turn, ${KEY_ROOM} AS room, let_in + held + active AS jobs,
        greatest(0, least(${KEY_ROOM} - let_in, held, ended.jobs)) AS more
      FROM ended, LATERAL (
        SELECT ctid AS tid, lane, rank, let_in, held, active - ended.jobs AS active, claims, let_in_floor, held_floor
        FROM millrace.lanes WHERE source = s.name AND lanes.lane = ended.lane ORDER BY version DESC LIMIT 1
      ) AS l
    ), saved AS MATERIALIZED (
      SELECT l.tid, next_turn, let_in + more AS let_in, held - more AS held, active, jobs, room, l.rank AS old_rank, next.tids,
        jobs + claims = 0 AND s.lanes > ${LINGER.lanes} AS is_gone,
        coalesce(let_in_floor, next.first) AS let_in_floor, CASE WHEN held > more THEN coalesce(next.last, held_floor) END AS held_floor,
        CASE WHEN room > 0 THEN (coalesce(let_in_floor, next.first))[1]::int END AS rank,
        CASE WHEN let_in + more <> least(room, let_in + held) THEN s.now WHEN jobs = 0 THEN s.now + ${LINGER.ms} END AS review
      FROM opened AS l LEFT JOIN LATERAL (
        SELECT array_agg(tid) AS tids, min(spot) AS first, max(spot) AS last FROM (
          SELECT ctid AS tid, ARRAY[rank, place, seq] AS spot FROM millrace.jobs
          WHERE ${inLane(HELD, "l.lane", "l.held_floor")} LIMIT more
        ) AS first HAVING more > 0
      ) AS next ON true
    ), dropped AS (
      DELETE FROM millrace.lanes USING saved AS l WHERE lanes.ctid = l.tid AND l.is_gone
    ), changed AS (
      UPDATE millrace.lanes SET ${COUNT_WRITE}, turn = CASE WHEN old_rank IS NULL AND l.rank IS NOT NULL THEN next_turn ELSE turn END,
        review = least(lanes.review, l.review), let_in = l.let_in, held = l.held, active = l.active, size = ${roundedSize("jobs")},
        rank = l.rank, let_in_floor = l.let_in_floor, held_floor = l.held_floor
      FROM saved AS l WHERE lanes.ctid = l.tid AND NOT l.is_gone
    )
    SELECT CASE WHEN old_rank IS NULL THEN rank END AS new_rank, min(next_turn) AS first_turn, count(rank) - count(old_rank) AS more_in_turn,
      min(review) FILTER (WHERE NOT is_gone) AS first_review, count(*) FILTER (WHERE is_gone) AS gone,
      ARRAY(SELECT unnest(tids) FROM saved WHERE tids IS NOT NULL) AS entering
    FROM saved GROUP BY 1
  LOOP
    s.lanes := s.lanes - alike.gone;
    s.lanes_in_turn := s.lanes_in_turn + alike.more_in_turn;
    s.first_review := least(s.first_review, alike.first_review);
    IF alike.new_rank IS NOT NULL THEN s.turn_marks := millrace.with_mark(s.turn_marks, alike.new_rank, alike.first_turn, 0); END IF;
    entering := alike.entering;
  END LOOP;
  s.turns := s.turns + cardinality(moves);
  IF cardinality(entering) > 0 THEN s := millrace.let_jobs_in(s, entering); END IF;
END $$;
`;
