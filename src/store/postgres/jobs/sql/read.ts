// Reads of single jobs, lists, batches and keys. Each answers a `Read` of read.ts.

import { BATCH_KEPT_MS } from "../../../admission.ts";
import { PAGE_BOUNDS } from "../../../rules.ts";
import { JOBS_OF_CLAIM } from "./claiming/young-claims.ts";
import { bytesOf, FAR, inState, PLANNED } from "./fragments.ts";
import { PENDING_DUE } from "./observe.ts";
import { ACTIVE, BLOCKED, COMPLETED, DELAYED, FAILED, HELD, WAITING } from "./tables.ts";

/** A list goes through these in turn. Each is a set of jobs that one index keeps in order. */
export const RUNS = { active: 0, letIn: 1, held: 2, due: 3, delayed: 4, blocked: 5, inbox: 6, failed: 7, completed: 8 };

/** Lanes' sizes are rounded, so this many more are read than were asked for, and then sorted exactly. */
const SPARE_LANES = 1000;

const reader = (signature: string, value: string, body = "", variables = "") => `
CREATE OR REPLACE FUNCTION millrace.${signature} RETURNS json LANGUAGE plpgsql STABLE ${PLANNED} AS $$
DECLARE
  s millrace.source_states := millrace.read_source(of_source, millrace.now_ms());${variables}
BEGIN${body}
  RETURN json_build_object('nowMs', s.now, 'opensMs', s.opens, 'hasPending', millrace.has_pending(s), 'value', ${value});
END $$;`;

const eachJob = (place: string, condition: string, order: string) => `RETURN QUERY
    SELECT ${place}, j FROM millrace.jobs AS j WHERE source = s.name AND state = of_state AND ${condition} ORDER BY ${order} LIMIT most;`;

export const READ = `
-- A JobRow of read.ts.
CREATE OR REPLACE FUNCTION millrace.job_json(j millrace.jobs, is_brief boolean, has_story boolean) RETURNS json LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF is_brief THEN j.data := NULL; j.progress := NULL; j.result := NULL; END IF;
  IF NOT has_story THEN j.story := NULL; j.logs := NULL; END IF;
  IF j.lease IS NOT NULL THEN j.state := ${ACTIVE}; END IF;
  j.checkpoint := NULL;
  RETURN to_json(j);
END $$;

-- A job in the inbox, as it will be if nothing stands in its way.
CREATE OR REPLACE FUNCTION millrace.as_job(s millrace.source_states, r millrace.inbox) RETURNS millrace.jobs LANGUAGE plpgsql STABLE AS $$
DECLARE
  j millrace.jobs;
BEGIN
  SELECT r.id, r.name, r.data, r.options, r.key, r.sequence, r.batch, r.batch_source, coalesce(r.rank, 0), 0, 0,
    coalesce(r.at, s.now), ${PENDING_DUE}, ${PENDING_DUE}, CASE WHEN r.is_end THEN ${BLOCKED} ELSE ${DELAYED} END
  INTO j.id, j.name, j.data, j.options, j.key, j.sequence, j.batch, j.batch_source, j.rank, j.attempts, j.stalls,
    j.enqueued, j.at, j.ready, j.state;
  RETURN j;
END $$;
${reader(
  "get_job(of_source text, of_id text, for_story boolean)",
  `coalesce(
    (SELECT millrace.job_json(j, for_story, for_story) FROM millrace.jobs AS j WHERE id = of_id AND source = s.name),
    (SELECT millrace.job_json(millrace.as_job(s, r), for_story, false) FROM millrace.inbox AS r
      WHERE id = of_id AND source = s.name AND data IS NOT NULL ORDER BY number LIMIT 1))`,
)}

-- The jobs of a run that come after a place, each with its own place. With a lane, waiting jobs of no other are read.
CREATE OR REPLACE FUNCTION millrace.run_of(
  s millrace.source_states, run int, after bigint[], of_lane bigint, since bigint, until bigint, most int
) RETURNS TABLE (job_place bigint[], job millrace.jobs) LANGUAGE plpgsql STABLE AS $$
DECLARE
  of_state int := (ARRAY[${[ACTIVE, WAITING, HELD, DELAYED, DELAYED, BLOCKED, "NULL", FAILED, COMPLETED].join(", ")}])[run + 1];
BEGIN
  IF s.counts[of_state] = 0 THEN RETURN; END IF;
  IF run = ${RUNS.inbox} THEN
    RETURN QUERY SELECT ARRAY[r.number, 0], millrace.as_job(s, r) FROM millrace.pending(s, most, coalesce(after[1], 0)) AS r;
  ELSIF run = ${RUNS.active} THEN
    after := coalesce(after, '{0,0}');
    RETURN QUERY
      (SELECT ARRAY[at, seq], j FROM millrace.jobs AS j
        WHERE ${inState(ACTIVE)} AND (at, seq) > (after[1], after[2]) ORDER BY at, seq LIMIT most)
      UNION ALL
      SELECT ARRAY[c.expires, found.seq], found.job FROM millrace.claims AS c, ${JOBS_OF_CLAIM}
        AND c.source = s.name AND c.at >= s.first_claim AND (c.expires, found.seq) > (after[1], after[2])
      ORDER BY 1 LIMIT most;
  ELSIF run IN (${RUNS.letIn}, ${RUNS.held}) THEN
    after := greatest(after, ARRAY[coalesce(of_lane, '-9223372036854775808'), -1, 0, 0]);
    ${eachJob(
      "ARRAY[lane, rank, place, seq]",
      `(lane, rank, place, seq) > (after[1], after[2], after[3], after[4]) AND rank >= 0 AND lease IS NULL
      AND lane <= coalesce(of_lane, 9223372036854775807)`,
      "lane, rank, place, seq",
    )}
  ELSIF run IN (${RUNS.failed}, ${RUNS.completed}) THEN
    after := least(after, ARRAY[coalesce(until, ${FAR}), ${FAR}]);
    ${eachJob("ARRAY[at, seq]", "(at, seq) < (after[1], after[2]) AND at >= greatest(since, s.floor_ats[of_state])", "at DESC, seq DESC")}
  ELSE
    after := greatest(after, ARRAY[s.floor_ats[of_state], -1], CASE WHEN run = ${RUNS.delayed} THEN ARRAY[s.now, ${FAR}] END);
    ${eachJob("ARRAY[at, seq]", `(at, seq) > (after[1], after[2]) AND at <= CASE WHEN run = ${RUNS.due} THEN s.now ELSE ${FAR} END`, "at, seq")}
  END IF;
END $$;
${reader(
  `list_jobs(
  of_source text, runs int[], after bigint[], of_name text, of_key text, of_batch text, needs_error boolean, since bigint,
  until bigint, most_jobs int, most_scanned int, is_brief boolean
)`,
  "json_build_object('jobs', jobs, 'last', last, 'next', next)",
  `
  <<scan>>
  FOREACH run IN ARRAY runs LOOP
    FOR found IN
      SELECT * FROM millrace.run_of(s, run, after, nullif(millrace.lane_of(of_key), 0), since, until, most_scanned - scanned + 1)
    LOOP
      IF cardinality(jobs) >= most_jobs OR bytes >= ${PAGE_BOUNDS.bytes} OR scanned >= most_scanned THEN
        next := run::bigint || found.job_place;
        EXIT scan;
      END IF;
      scanned := scanned + 1;
      last := run::bigint || found.job_place;
      j := found.job;
      CONTINUE WHEN j.data IS NULL OR j.name <> of_name OR coalesce(j.key, '') <> of_key OR coalesce(j.batch, '') <> of_batch
        OR needs_error AND j.error IS NULL;
      jobs := jobs || json_build_array(last, millrace.job_json(j, is_brief, false));
      bytes := bytes + ${bytesOf("j.options", "j.error")} + CASE WHEN is_brief THEN 0 ELSE ${bytesOf("j.data", "j.progress", "j.result")} END;
    END LOOP;
    after := NULL;
  END LOOP;`,
  `
  run int;
  found record;
  j millrace.jobs;
  jobs json[] := '{}';
  scanned int := 0;
  bytes bigint := 0;
  -- JavaScript could not hold a lane as a number.
  last text[];
  next text[];`,
)}
${reader(
  "get_batch(of_source text, of_id text)",
  `(
    SELECT to_json(b) FROM (SELECT * FROM millrace.batches WHERE id = of_id AND source = s.name ORDER BY version DESC LIMIT 1) AS b
    WHERE size IS NOT NULL AND coalesce(ended, s.now) > s.now - ${BATCH_KEPT_MS})`,
)}
${reader(
  "open_batches(of_source text, most int)",
  `ARRAY(
    SELECT b FROM millrace.batches AS b WHERE source = s.name AND created >= 0 AND ended IS NULL ORDER BY created LIMIT most)`,
)}
${reader(
  "busiest_keys(of_source text, most int)",
  `ARRAY(
    SELECT l FROM (
      SELECT key, let_in + held AS waiting, held, active FROM millrace.lanes
      WHERE source = s.name AND size > 0 ORDER BY size DESC LIMIT least(s.lanes, most + ${SPARE_LANES})
    ) AS l ORDER BY waiting + active DESC LIMIT most)`,
)}
${reader("is_used(of_source text)", "s.version > 1 OR millrace.has_pending(s)")}
`;
