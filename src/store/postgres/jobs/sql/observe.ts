// Readings. They take no lock and write nothing, and each sees one moment.

import { OLDEST_SAMPLE } from "../../../../model/observation.ts";
import { UPCOMING_SECONDS } from "../../../../model/upcoming.ts";
import { STEP_BOUNDS } from "../../../rules.ts";
import { HAS_KEY_LIMITS, IS_PLAIN_ARRIVAL, inState, PLANNED } from "./fragments.ts";
import { ACTIVE, BLOCKED, DELAYED, HELD, WAITING } from "./tables.ts";

/** How much of an inbox is counted. It holds more only while no manager runs, or just after a very large commit. */
export const MAX_PENDING_COUNTED = 10_000;
/** Due jobs that nobody has taken in are counted for this many seconds in which there are any. */
const MAX_DUE_SECONDS = 3600;

export const PENDING_DUE = "greatest(coalesce(r.at, s.now) + coalesce(r.delay_ms, 0), r.run_at)";

export const OBSERVE = `
-- A SourceRow of observe.ts.
CREATE OR REPLACE FUNCTION millrace.observe_source(s millrace.source_states) RETURNS json LANGUAGE plpgsql STABLE AS $$
DECLARE
  this_second bigint := s.now / 1000;
  oldest bigint[];
  due_jobs bigint := 0;
  due_arrivals bigint := 0;
  due_this_second bigint := 0;
  upcoming json;
  pending json;
BEGIN
  IF s.counts[${WAITING}] > 0 THEN
    oldest := ARRAY(
      SELECT at FROM millrace.jobs WHERE ${inState(WAITING)} ORDER BY at, seq LIMIT least(s.counts[${WAITING}], ${OLDEST_SAMPLE}));
  END IF;
  IF s.counts[${DELAYED}] > 0 AND s.floor_ats[${DELAYED}] <= s.now THEN
    oldest := oldest || ARRAY(
      SELECT ready FROM millrace.jobs WHERE ${inState(DELAYED)} AND at <= s.now ORDER BY at, seq LIMIT ${OLDEST_SAMPLE});
    -- Whole seconds have their counts. The jobs of the current one are counted singly, as far as a step goes.
    SELECT count(*), count(*) FILTER (WHERE lane = 0 AND NOT keeps_place) INTO due_this_second, due_arrivals FROM (
      SELECT lane, keeps_place FROM millrace.jobs
      WHERE source = s.name AND state = ${DELAYED} AND at BETWEEN greatest(this_second * 1000, s.floor_ats[${DELAYED}]) AND s.now
      LIMIT ${STEP_BOUNDS.jobs}
    ) AS due;
    SELECT due_this_second + coalesce(sum(jobs), 0), due_arrivals + coalesce(sum(arrivals), 0) INTO due_jobs, due_arrivals FROM (
      SELECT jobs, arrivals FROM millrace.due_counts
      WHERE source = s.name AND second >= s.floor_ats[${DELAYED}] / 1000 AND second < this_second ORDER BY second LIMIT ${MAX_DUE_SECONDS}
    ) AS due;
  END IF;
  IF s.counts[${DELAYED}] > due_jobs THEN
    SELECT json_agg(ARRAY[greatest(first_at, s.now + 1), jobs - CASE WHEN second = this_second THEN due_this_second ELSE 0 END])
    INTO upcoming FROM millrace.due_counts
    WHERE source = s.name AND second BETWEEN this_second AND this_second + ${UPCOMING_SECONDS};
  END IF;
  IF millrace.has_pending(s) THEN
    -- A job that a sequence or a key's limit may keep back is no demand until it has been taken in.
    SELECT json_build_object('rows', count(*), 'jobs', count(*) FILTER (WHERE is_job), 'plain', count(*) FILTER (WHERE is_plain),
      'waiting', count(*) FILTER (WHERE is_waiting),
      'held', count(*) FILTER (WHERE is_waiting AND is_held),
      'oldest', (array_agg(due ORDER BY due) FILTER (WHERE is_waiting AND NOT is_held))[:${OLDEST_SAMPLE}])
    INTO pending FROM (
      SELECT data IS NOT NULL AS is_job, ${IS_PLAIN_ARRIVAL} AS is_plain, ${PENDING_DUE} AS due,
        data IS NOT NULL AND ${PENDING_DUE} <= s.now AND sequence IS NULL AND is_end IS NOT TRUE AS is_waiting,
        key IS NOT NULL AND ${HAS_KEY_LIMITS} AS is_held
      FROM millrace.pending(s, ${MAX_PENDING_COUNTED}) AS r
    ) AS inbox;
  END IF;
  RETURN json_build_object('name', s.name, 'paused', s.paused, 'opensMs', s.opens, 'counts', s.counts, 'dueJobs', due_jobs,
    'arrivals', s.arrivals + due_arrivals, 'oldest', oldest, 'upcoming', upcoming, 'pending', pending);
END $$;

CREATE OR REPLACE FUNCTION millrace.observe(queues json) RETURNS json LANGUAGE plpgsql STABLE ${PLANNED} AS $$
DECLARE
  now_ms bigint := millrace.now_ms();
BEGIN
  RETURN (
    SELECT json_agg(json_build_object('nowMs', now_ms, 'rateRoom', millrace.rate_room(q, now_ms),
      'allowedFrom', millrace.allowed_from(q, least(q.rate_max, ${OLDEST_SAMPLE})::int),
      'sources', ARRAY(SELECT millrace.observe_source(millrace.read_source(source, now_ms)) FROM unnest(q.sources) AS source)))
    FROM json_populate_recordset(NULL::millrace.queue, queues) AS q);
END $$;

-- Each source that has been used, with its unfinished jobs.
CREATE OR REPLACE FUNCTION millrace.all_sources() RETURNS TABLE (name text, jobs bigint) LANGUAGE sql STABLE ${PLANNED} AS $$
  WITH RECURSIVE in_inbox AS (
    SELECT min(source) AS name FROM millrace.inbox WHERE number > 0
    UNION ALL
    SELECT (SELECT min(source) FROM millrace.inbox WHERE number > 0 AND source > in_inbox.name) FROM in_inbox WHERE name IS NOT NULL
  )
  SELECT s.name, ${[DELAYED, WAITING, ACTIVE, HELD, BLOCKED].map((state) => `s.counts[${state}]`).join(" + ")}
    + (SELECT count(data) FROM millrace.pending(s, ${MAX_PENDING_COUNTED}))
  FROM (SELECT name FROM millrace.sources UNION SELECT name FROM in_inbox WHERE name IS NOT NULL) AS used,
    millrace.read_source(used.name, 0) AS s
$$;
`;
