// An ordinary commit tells managers of new jobs only once it is on disk, and their claim then waits for the disk again. These
// procedures commit without waiting, and then wait in a second transaction, while the claim is being made. The producer is
// still answered, and the job still starts, only when the job is on disk: the log is written in order.

import { NOW_MS } from "../../../database.ts";
import { SKIP_SYNC } from "../fragments.ts";
import { NOTED_CHANGES } from "../signals.ts";
import { appendToInbox } from "./inbox.ts";

/** The standard's code for a commit that may or may not have happened, which a client takes for an outage and does not repeat. */
const OUTCOME_UNKNOWN = "08007";

export const EARLY_COMMIT = `
-- Postgres waits for the disk only if a transaction has written something. This row is in no index, and nobody sees it.
CREATE OR REPLACE FUNCTION millrace.force_sync() RETURNS void LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
  address tid;
BEGIN
  INSERT INTO millrace.spent_ids (source) VALUES ('') RETURNING ctid INTO address;
  DELETE FROM millrace.spent_ids WHERE ctid = address;
EXCEPTION WHEN OTHERS OR query_canceled THEN
  RAISE 'the jobs were added, but may not be on disk: %', SQLERRM USING ERRCODE = '${OUTCOME_UNKNOWN}';
END $$;

-- Each procedure answers as the function of its name does, and gives what announce would.
CREATE OR REPLACE PROCEDURE millrace.add_early(names text[], jobs_by_source jsonb, sender text, INOUT answer json DEFAULT NULL, INOUT changes text DEFAULT NULL)
LANGUAGE plpgsql AS $$
BEGIN
  ${SKIP_SYNC};
  answer := millrace.add(names, jobs_by_source);
  changes := ${NOTED_CHANGES};
  PERFORM millrace.wake_unsynced(sender, changes);
  COMMIT;
  PERFORM millrace.force_sync();
END $$;

-- Only for jobs whose ids were generated, since it does not look for known ones.
CREATE OR REPLACE PROCEDURE millrace.add_to_inbox_early(jobs json, sender text, INOUT answer boolean[] DEFAULT NULL, INOUT changes text DEFAULT NULL)
LANGUAGE plpgsql AS $$
BEGIN
  ${SKIP_SYNC};
  WITH appended AS (${appendToInbox("json_populate_recordset(NULL::millrace.inbox, jobs)", `(SELECT ${NOW_MS})`)})
  SELECT array_agg(true), string_agg(DISTINCT 'jobs ' || source, ',') INTO answer, changes FROM appended;
  PERFORM millrace.wake_unsynced(sender, changes);
  COMMIT;
  PERFORM millrace.force_sync();
END $$;
`;
