// Most jobs end within moments, so a claim of several does not move them in any index: it only writes their lease, in the
// room that each page keeps free, and lists them in one row of `claims`. Such a job is active although its state still says
// that it waits. A renewal, or the chores a moment later, give it the state and the time by which an expired lease is found.

import { STEP_BOUNDS } from "../../../../rules.ts";
import { lowerFloor } from "../fragments.ts";
import { ACTIVE, WAITING } from "../tables.ts";

/** Chores leave a claim alone for this long. In a fast drain they would otherwise move thousands of jobs that are about to end. */
const YOUNG_MS = 500;

/** The row `found` of each job that the claim `c` lists and still holds. */
export const JOBS_OF_CLAIM = `unnest(string_to_array(c.ids, chr(10))) AS listed (id), LATERAL (
  SELECT ctid AS tid, j AS job, state, lease, seq FROM millrace.jobs AS j WHERE id = listed.id AND source = s.name OFFSET 0
) AS found WHERE found.lease = c.lease AND found.state = ${WAITING}`;

export const YOUNG_CLAIMS = `
CREATE TYPE millrace.claim_count AS (at bigint, lease bigint, jobs bigint);

-- Counts jobs out of their claims, and drops each claim that has none left.
CREATE OR REPLACE FUNCTION millrace.leave_claims(s millrace.source_states, counts millrace.claim_count[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  ended millrace.claim_count;
BEGIN
  FOREACH ended IN ARRAY counts LOOP
    DELETE FROM millrace.claims WHERE source = s.name AND at = ended.at AND lease = ended.lease AND jobs = ended.jobs;
    CONTINUE WHEN FOUND;
    UPDATE millrace.claims SET jobs = jobs - ended.jobs WHERE source = s.name AND at = ended.at AND lease = ended.lease;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION millrace.age_claims(INOUT s millrace.source_states) LANGUAGE plpgsql AS $$
DECLARE
  c millrace.claims;
  aged int := 0;
BEGIN
  WHILE s.first_claim IS NOT NULL AND aged < ${STEP_BOUNDS.jobs} LOOP
    SELECT * INTO c FROM millrace.claims WHERE source = s.name AND at >= s.first_claim ORDER BY at, lease LIMIT 1;
    s.first_claim := c.at;
    EXIT WHEN NOT FOUND OR c.at > s.now - ${YOUNG_MS} AND c.expires > s.now;
    DELETE FROM millrace.claims WHERE source = s.name AND at = c.at AND lease = c.lease;
    UPDATE millrace.jobs SET state = ${ACTIVE}, at = c.expires WHERE ctid = ANY (ARRAY(SELECT found.tid FROM ${JOBS_OF_CLAIM}));
    IF c.expires <= s.floor_ats[${ACTIVE}] THEN ${lowerFloor(ACTIVE, "c.expires")} END IF;
    aged := aged + c.jobs;
  END LOOP;
END $$;
`;
