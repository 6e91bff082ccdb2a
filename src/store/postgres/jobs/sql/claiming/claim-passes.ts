// A claim takes a source's jobs in passes. A pass takes from the most urgent priority: each lane in turn gives one job, then
// each a second, and so on. The jobs without a key are lane 0, which has no row.

import { bytesOf, lowerFloor } from "../fragments.ts";
import { KEY_ROOM } from "../lanes/keys.ts";
import { HAS_PLAIN_LANES } from "../lanes/turns.ts";
import { ACTIVE, WAITING } from "../tables.ts";

const MAX_PASSES = 100;

/** Sets the first of the marks to the first row of its line, and drops those of priorities that have none. */
const raiseMarks = (marks: string, firstRow: string) => `
    WHILE cardinality(${marks}) > 0 LOOP
      mark := ${marks}[1];
      ${firstRow} LIMIT 1 INTO mark;
      IF FOUND THEN ${marks}[1] := mark; EXIT; END IF;
      ${marks} := ${marks}[2:];
    END LOOP;`;

/** The jobs that the lane `t` gives in a pass. Where the lanes do not divide what is wanted, the first ones give one more. */
const SHARE_OF_LANE = `SELECT ctid AS tid, ${bytesOf("data", "options", "checkpoint", "story")} AS size FROM millrace.jobs
      WHERE source = of_source AND state = ${WAITING} AND lane = t.lane AND rank = top AND (place, seq) >= (t.place, t.seq) AND lease IS NULL
      ORDER BY place, seq LIMIT least(t.gives, (wanted - t.ordinality) / lanes + 1) FOR UPDATE SKIP LOCKED`;
const OFFER = "array_agg(tid), array_agg(ordinality::int), array_agg(size), sum(size) INTO tids, givers, sizes, bytes";

/** The job `j` as a `ClaimRow` of ../../claim.ts. */
export const CLAIM_ROW = `concat('["', j.id, '","', j.name, '",', to_json(j.data), ',', j.attempts, ',', j.enqueued, ',', j.ready,
  CASE WHEN j.stalls = 0 AND j.rank = 0 AND NOT j.is_end AND j.options IS NULL AND j.checkpoint IS NULL AND j.story IS NULL THEN ',0,"'
    ELSE format(',[%s,%s,%s,%s,%s,%s],"', j.stalls, j.rank, ${bytesOf("j.story")}, coalesce(j.options, '{}'),
      coalesce(j.batch_counts, 'null'), coalesce(to_json(j.checkpoint), 'null')) END, j.ctid, '"]')`;

/** The assignments that lease a job. No job was ready before any of the times in `earliest`. */
const leasing = (earliest: string) => `started = s.now, lease = c.lease, host = c.host, attempts = attempts + 1,
      stalls = least(stalls, q.max_stalls), ready = least(s.now, greatest(ready, ${earliest}))`;

export const CLAIM_PASSES = `
-- A lane as a pass sees it: where its jobs begin, and how many it may give.
CREATE TYPE millrace.turn AS (lane bigint, turn bigint, place bigint, seq bigint, gives int);

-- A claim as far as it has come. It is full once a job has not fitted its bytes.
CREATE TYPE millrace.claiming AS (
  lease bigint, host text, room int, bytes_left bigint, allowed_from bigint[], jobs int, is_full boolean, is_stuck boolean, rows text
);

-- Locks the jobs that the lanes give, and lists them in the order in which they start. A job's giver is its lane's place in turns.
CREATE OR REPLACE FUNCTION millrace.lock_next(
  of_source text, top int, turns millrace.turn[], wanted int, OUT tids tid[], OUT givers int[], OUT sizes int[], OUT bytes bigint
) LANGUAGE plpgsql AS $$
DECLARE
  lanes int := cardinality(turns);
BEGIN
  -- With one lane, or one job from each, the jobs are in order as they are read.
  IF lanes IN (1, wanted) THEN
    SELECT ${OFFER} FROM unnest(turns) WITH ORDINALITY AS t, LATERAL (${SHARE_OF_LANE}) AS locked;
  ELSE
    SELECT ${OFFER} FROM (
      SELECT tid, size, ordinality FROM unnest(turns) WITH ORDINALITY AS t,
        LATERAL (SELECT *, row_number() OVER () AS round FROM (${SHARE_OF_LANE}) AS locked) AS numbered
      ORDER BY round, ordinality
    ) AS in_rounds;
  END IF;
END $$;

-- Gives the jobs to the claim, and returns their rows and ids in the same order.
CREATE OR REPLACE FUNCTION millrace.lease_jobs(s millrace.source_states, c millrace.claiming, q millrace.queue, tids tid[], OUT rows text, OUT ids text)
LANGUAGE plpgsql AS $$
DECLARE
  -- A claim of one job makes it active at once. A larger one leaves state and time as they are: see young-claims.ts.
  expires bigint := CASE WHEN c.room = 1 THEN s.now + q.lease_ms END;
BEGIN
  WITH leased AS (
    UPDATE millrace.jobs AS j SET ${leasing("s.opens, allowed_from")},
      state = CASE WHEN expires IS NULL THEN state ELSE ${ACTIVE} END, at = coalesce(expires, at)
    FROM (SELECT unnest(tids) AS tid, unnest(c.allowed_from[c.jobs + 1:]) AS allowed_from) AS next WHERE j.ctid = next.tid
    RETURNING j.id, ${CLAIM_ROW} AS json
  )
  SELECT string_agg(json, ','), string_agg(id, chr(10)) INTO rows, ids FROM leased;
END $$;

-- As lease_jobs, for several jobs of one lane and no rate limit. It needs no join, which starts a new scan for each job.
CREATE OR REPLACE FUNCTION millrace.lease_from_one_lane(
  s millrace.source_states, c millrace.claiming, q millrace.queue, tids tid[], OUT rows text, OUT ids text
) LANGUAGE plpgsql AS $$
BEGIN
  WITH leased AS (
    UPDATE millrace.jobs AS j SET ${leasing("s.opens")} WHERE ctid = ANY (tids) RETURNING j.id, j.place, j.seq, ${CLAIM_ROW} AS json
  )
  SELECT string_agg(json, ','), string_agg(id, chr(10)) INTO rows, ids FROM (SELECT * FROM leased ORDER BY place, seq) AS in_line;
END $$;

-- Each lane that has given jobs is counted down, and gets the turn of the last of them.
CREATE OR REPLACE FUNCTION millrace.go_to_back(INOUT s millrace.source_states, turns millrace.turn[], lane_tids tid[], givers int[])
LANGUAGE plpgsql AS $$
DECLARE
  keyless_at int := array_position(lane_tids, NULL);
  counts int[] := array_fill(0, ARRAY[cardinality(turns)]);
  next_turns bigint[] := array_fill(0, ARRAY[cardinality(turns)]);
  turn bigint := s.turns;
  giver int;
BEGIN
  IF cardinality(turns) = 1 THEN
    counts[1] := cardinality(givers);
    next_turns[1] := turn + cardinality(givers);
  ELSE
    FOREACH giver IN ARRAY givers LOOP
      turn := turn + 1;
      counts[giver] := counts[giver] + 1;
      next_turns[giver] := turn;
    END LOOP;
  END IF;
  s.turns := s.turns + cardinality(givers);
  IF counts[keyless_at] > 0 THEN
    s.keyless := s.keyless - counts[keyless_at];
    s.keyless_turn := next_turns[keyless_at];
    IF s.keyless = 0 THEN s.keyless_marks := '{}'; END IF;
    IF counts[keyless_at] = cardinality(givers) THEN RETURN; END IF;
  END IF;
  IF ${HAS_PLAIN_LANES} THEN
    s := millrace.take_turns(s, lane_tids, counts, next_turns);
  ELSE
    s := millrace.change_lanes(s, ARRAY(
      SELECT ROW(t.lane, NULL, jobs, -jobs, 0, jobs, NULL, NULL, true, next_turn, NULL)::millrace.lane_change
      FROM ROWS FROM (unnest(turns), unnest(counts), unnest(next_turns)) AS t (lane, old_turn, place, seq, gives, jobs, next_turn)
      WHERE t.lane <> 0 AND jobs > 0 ORDER BY next_turn));
  END IF;
END $$;

-- Adds one source's jobs to the claim. In each pass, top is the most urgent priority, turns are its lanes in order, and
-- lane_tids are the addresses of their rows, with null for lane 0.
CREATE OR REPLACE FUNCTION millrace.claim_from(INOUT s millrace.source_states, INOUT c millrace.claiming, q millrace.queue) LANGUAGE plpgsql AS $$
DECLARE
  mark millrace.mark;
  top int;
  wanted int;
  turns millrace.turn[];
  lane_tids tid[];
  keyless_at int;
  offer record;
  jobs int;
  bytes bigint;
  leased record;
  full_lanes millrace.lane_change[];
  jobs_before int := c.jobs;
  ids text;
BEGIN
  FOR passes IN 1..${MAX_PASSES} LOOP
    wanted := c.room - c.jobs;
    EXIT WHEN wanted = 0 OR c.is_full OR s.keyless + s.lanes_in_turn = 0;
    ${raiseMarks(
      "s.keyless_marks",
      `SELECT rank, place, seq, mark.last_rank FROM millrace.jobs WHERE source = s.name AND state = ${WAITING} AND lane = 0
        AND (rank, place, seq) >= (mark.rank, mark.place, mark.seq) AND rank <= mark.last_rank AND lease IS NULL
        ORDER BY rank, place, seq`,
    )}
    ${raiseMarks(
      "s.turn_marks",
      `SELECT rank, turn, 0, mark.last_rank FROM millrace.lanes
        WHERE source = s.name AND (rank, turn) >= (mark.rank, mark.place) AND rank <= mark.last_rank ORDER BY rank, turn`,
    )}
    top := least((s.keyless_marks[1]).rank, (s.turn_marks[1]).rank);
    turns := '{}';
    lane_tids := '{}';
    mark := s.turn_marks[1];
    IF mark.rank = top THEN
      SELECT array_agg(turn), array_agg(tid) INTO turns, lane_tids FROM (
        SELECT ROW(lane, turn, let_in_floor[2], let_in_floor[3], least(let_in, ${KEY_ROOM}))::millrace.turn AS turn, ctid AS tid
        FROM millrace.lanes AS l
        WHERE source = s.name AND rank = top AND turn >= mark.place ORDER BY l.turn LIMIT least(wanted, s.lanes_in_turn)
      ) AS in_turn;
    END IF;
    mark := s.keyless_marks[1];
    IF s.keyless = s.counts[${WAITING}] AND cardinality(s.keyless_marks) = 1 AND mark.rank = mark.last_rank THEN
      -- This is the only line, and no job is ready before its place, so the floor of ready times can follow for nothing.
      s.floor_ats[${WAITING}] := mark.place;
      s.floor_seqs[${WAITING}] := mark.seq;
    END IF;
    IF mark.rank = top THEN
      keyless_at := 1;
      IF cardinality(turns) > 0 THEN keyless_at := 1 + (SELECT count(*) FROM unnest(turns) WHERE turn < s.keyless_turn); END IF;
      turns := turns[:keyless_at - 1] || ROW(0, s.keyless_turn, mark.place, mark.seq, least(s.keyless, wanted))::millrace.turn
        || turns[keyless_at:];
      turns := turns[:wanted];
      lane_tids := lane_tids[:keyless_at - 1] || NULL::tid || lane_tids[keyless_at:];
    END IF;

    offer := millrace.lock_next(s.name, top, turns, wanted);
    jobs := coalesce(cardinality(offer.tids), 0);
    bytes := offer.bytes;
    IF bytes > c.bytes_left THEN
      -- A claim's first job always fits.
      SELECT count(*), coalesce(max(so_far), 0) INTO jobs, bytes
      FROM (SELECT nth, sum(size) OVER (ORDER BY nth) AS so_far FROM unnest(offer.sizes) WITH ORDINALITY AS sized (size, nth)) AS summed
      WHERE so_far <= c.bytes_left OR c.jobs + nth = 1;
      c.is_full := jobs < cardinality(offer.tids);
    END IF;

    IF jobs > 0 THEN
      IF jobs > 1 AND cardinality(turns) = 1 AND q.rate_max IS NULL THEN
        leased := millrace.lease_from_one_lane(s, c, q, offer.tids[:jobs]);
      ELSE
        leased := millrace.lease_jobs(s, c, q, offer.tids[:jobs]);
      END IF;
      c.rows := concat_ws(',', nullif(c.rows, ''), leased.rows);
      ids := concat_ws(chr(10), ids, leased.ids);
      IF s.counts[${ACTIVE}] = 0 OR s.now + q.lease_ms <= s.floor_ats[${ACTIVE}] THEN ${lowerFloor(ACTIVE, "s.now + q.lease_ms")} END IF;
      s.counts[${ACTIVE}] := s.counts[${ACTIVE}] + jobs;
      s.counts[${WAITING}] := s.counts[${WAITING}] - jobs;
      s := millrace.go_to_back(s, turns, lane_tids, offer.givers[:jobs]);
      c.jobs := c.jobs + jobs;
      c.bytes_left := c.bytes_left - bytes;
    END IF;
    full_lanes := NULL;
    IF s.sweep_from IS NOT NULL THEN
      -- A lane that a new limit has left no room must leave the turns, although the sweep has not reached it.
      SELECT array_agg(millrace.unchanged(lane)) INTO full_lanes FROM unnest(turns) WHERE gives = 0;
      IF full_lanes IS NOT NULL THEN s := millrace.change_lanes(s, full_lanes); END IF;
    END IF;
    c.is_stuck := jobs = 0 AND NOT c.is_full AND full_lanes IS NULL;
    EXIT WHEN c.is_stuck;
  END LOOP;
  IF c.room = 1 OR ids IS NULL THEN RETURN; END IF;
  INSERT INTO millrace.claims VALUES (s.name, s.now, c.lease, s.now + q.lease_ms, c.jobs - jobs_before, ids);
  s.first_claim := least(s.first_claim, s.now);
END $$;
`;
