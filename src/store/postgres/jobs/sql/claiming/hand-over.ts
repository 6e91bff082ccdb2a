// Most queues are quiet most of the time: nothing waits, and jobs come one by one. Such a job goes from the inbox straight
// to its claim, and never joins the line. Postgres spends longer setting each statement and expression up than running it,
// so this way has as few as it can.

import { bytesOf, HAS_DUE_JOBS, IS_OPEN, IS_PLAIN_ARRIVAL, lowerFloor, UNBUFFERED } from "../fragments.ts";
import { NEEDS_REVIEW } from "../lanes/keys.ts";
import { SAVE_STATE } from "../source.ts";
import { ACTIVE, DELAYED, HELD, WAITING } from "../tables.ts";
import { CLAIM_ROW } from "./claim-passes.ts";

/** Nothing in the source could come before a new job, and nothing limits it. */
const IS_QUIET = `s.counts[${WAITING}] + s.counts[${HELD}] = 0 AND ${IS_OPEN} AND NOT ${HAS_DUE_JOBS} AND ${NEEDS_REVIEW} IS NOT TRUE
    AND (s.counts[${ACTIVE}] >= q.max_active) IS NOT TRUE`;

/** No transaction was open when the source last looked in its inbox, and none is now. So what is new lies in one range. */
const HAS_NO_GAPS = `s.unseen_xids = '{}' AND s.unseen_from <= next_xid AND txid_snapshot_xmin(snapshot) = next_xid`;

const IS_SMALL = `${bytesOf("data", "options")} < ${UNBUFFERED.bytes}`;

export const HAND_OVER = `
-- Returns the claim's answer, or null if this is not such a case, and then it has changed nothing.
CREATE OR REPLACE FUNCTION millrace.hand_over(q millrace.queue, now_ms bigint, wanted int, new_lease bigint, new_host text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
  s millrace.source_states;
  snapshot txid_snapshot := txid_current_snapshot();
  next_xid bigint := txid_snapshot_xmax(snapshot);
  numbers bigint[];
  r millrace.inbox;
  claimed text;
BEGIN
  IF cardinality(q.sources) > 1 OR q.rate_max IS NOT NULL OR wanted = 0 THEN RETURN NULL; END IF;
  s := millrace.read_source(q.sources[1], now_ms);
  IF NOT (s.version > 1 AND s.inbox_first IS NULL AND ${IS_QUIET}) THEN RETURN NULL; END IF;
  IF ${HAS_NO_GAPS} THEN
    numbers := ARRAY(SELECT number FROM millrace.inbox WHERE source = s.name AND xid >= s.unseen_from AND xid < next_xid LIMIT 2);
  ELSE
    SELECT ARRAY(SELECT * FROM millrace.newly_committed(s) LIMIT 2), txid_current_snapshot() INTO numbers, snapshot;
    s.unseen_xids := ARRAY(SELECT txid_snapshot_xip(snapshot));
  END IF;
  IF cardinality(numbers) <> 1 THEN RETURN NULL; END IF;
  DELETE FROM millrace.inbox WHERE source = s.name AND number = numbers[1] AND ${IS_PLAIN_ARRIVAL} AND ${IS_SMALL} RETURNING * INTO r;
  IF NOT FOUND THEN RETURN NULL; END IF;
  INSERT INTO millrace.jobs AS j (seq, state, at, place, ready, enqueued, lane, rank, is_end, source, id, name, options, data,
    started, lease, host, attempts)
  VALUES (s.seqs + 1, ${ACTIVE}, now_ms + q.lease_ms, least(r.at, now_ms), greatest(least(r.at, now_ms), s.opens), least(r.at, now_ms), 0,
    coalesce(r.rank, 0), false, s.name, r.id, r.name, r.options, r.data, now_ms, new_lease, new_host, 1)
  ON CONFLICT DO NOTHING RETURNING ${CLAIM_ROW} INTO claimed;
  IF FOUND THEN
    IF s.counts[${ACTIVE}] = 0 OR now_ms + q.lease_ms <= s.floor_ats[${ACTIVE}] THEN ${lowerFloor(ACTIVE, "now_ms + q.lease_ms")} END IF;
    s.counts[${ACTIVE}] := s.counts[${ACTIVE}] + 1;
    s.seqs := s.seqs + 1;
    s.arrivals := s.arrivals + 1;
  END IF;
  s.unseen_from := txid_snapshot_xmax(snapshot);
  -- Not save_source: nothing is left waiting, so nobody needs to be told.
  ${SAVE_STATE};
  RETURN format('[%s,%s,[[%s]]]', now_ms,
    CASE WHEN s.counts[${DELAYED}] = 0 OR s.counts[${ACTIVE}] >= q.max_active THEN 'null' ELSE (s.floor_ats[${DELAYED}] - now_ms)::text END, claimed);
END $$;
`;
