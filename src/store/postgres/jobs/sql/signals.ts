// How changes are told of. ../signals.ts is the other end.

import { ONLY_ITS_OWN } from "../signals.ts";
import { PLANNED } from "./fragments.ts";

/** Postgres refuses a payload of 8,000 bytes. */
const MAX_PAYLOAD_BYTES = 7000;
/** A setting that lasts for one transaction. */
const CHANGES = "'millrace_step.changes'";
export const NOTED_CHANGES = `coalesce(current_setting(${CHANGES}, true), '')`;
/**
 * The transaction that notifies for all holds `wake`, and `waking` too if that is free. `wake_unsynced` tests only the second,
 * because any transaction that failed to get `wake` during the test would keep silent.
 */
const LOCKS = { wake: "hashtextextended('millrace.wake', 0)", waking: "hashtextextended('millrace.waking', 0)" };

export const signalsSql = (channel: string) => `
CREATE OR REPLACE FUNCTION millrace.note_change(kind text, source text) RETURNS text LANGUAGE sql AS $$
  SELECT set_config(${CHANGES}, concat_ws(',', nullif(current_setting(${CHANGES}, true), ''), kind || ' ' || source), true)
$$;

-- A transaction that has notified holds a lock on the whole server until its commit is on disk, so that such commits go one
-- by one. So this notifies only if no other transaction of ours is about to. Whoever hears that one polls for the rest.
CREATE OR REPLACE FUNCTION millrace.wake(sender text, changes text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF changes <> '' AND pg_try_advisory_xact_lock(${LOCKS.wake}) THEN
    PERFORM pg_try_advisory_xact_lock(${LOCKS.waking});
    PERFORM pg_notify('${channel}', sender || '/' || CASE WHEN octet_length(changes) < ${MAX_PAYLOAD_BYTES} THEN changes ELSE '' END);
  END IF;
END $$;

-- For a commit that does not wait for the disk, and so holds nobody up. Nobody keeps silent for it, and no poll need follow it.
CREATE OR REPLACE FUNCTION millrace.wake_unsynced(sender text, changes text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF octet_length(changes) >= ${MAX_PAYLOAD_BYTES} THEN
    PERFORM millrace.wake(sender, changes);
  ELSIF changes <> '' AND pg_try_advisory_xact_lock_shared(${LOCKS.waking}) THEN
    PERFORM pg_notify('${channel}', sender || '/' || changes || '/${ONLY_ITS_OWN}');
  END IF;
END $$;

-- Tells of the changes that this transaction has noted, and returns them.
CREATE OR REPLACE FUNCTION millrace.announce(sender text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  changes text := ${NOTED_CHANGES};
BEGIN
  IF changes <> '' THEN PERFORM millrace.wake(sender, changes); END IF;
  RETURN changes;
END $$;

-- While an inbox holds rows, the number for jobs changes with each step, so that rows which came after one are news too.
CREATE OR REPLACE FUNCTION millrace.poll(names text[]) RETURNS TABLE (source text, jobs bigint, paused bigint, cancelled bigint)
LANGUAGE plpgsql STABLE ${PLANNED} AS $$
BEGIN
  RETURN QUERY SELECT s.name COLLATE "default", CASE WHEN millrace.has_pending(s) THEN -s.version ELSE s.job_signals END,
    s.pause_signals, s.cancel_signals
  FROM unnest(names) AS given, millrace.read_source(given, 0) AS s;
END $$;
`;
