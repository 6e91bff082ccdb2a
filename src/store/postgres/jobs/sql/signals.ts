// How changes are told of. ../signals.ts is the other end.

import { PLANNED } from "./fragments.ts";

/** Postgres refuses a payload of 8,000 bytes. */
const MAX_PAYLOAD_BYTES = 7000;
/** A setting that lasts for one transaction. */
const CHANGES = "'millrace_step.changes'";

export const signalsSql = (channel: string) => `
CREATE OR REPLACE FUNCTION millrace.note_change(kind text, source text) RETURNS text LANGUAGE sql AS $$
  SELECT set_config(${CHANGES}, concat_ws(',', nullif(current_setting(${CHANGES}, true), ''), kind || ' ' || source), true)
$$;

-- A transaction that has notified holds a lock on the whole server until its commit is on disk, so that such commits go one
-- by one. So this notifies only if no other transaction of ours is about to. Whoever hears that one polls for the rest.
CREATE OR REPLACE FUNCTION millrace.wake(sender text, changes text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF changes <> '' AND pg_try_advisory_xact_lock(hashtextextended('millrace.wake', 0)) THEN
    PERFORM pg_notify('${channel}', sender || '/' || CASE WHEN octet_length(changes) < ${MAX_PAYLOAD_BYTES} THEN changes ELSE '' END);
  END IF;
END $$;

-- Tells of the changes that this transaction has noted, and returns them.
CREATE OR REPLACE FUNCTION millrace.announce(sender text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  changes text := coalesce(current_setting(${CHANGES}, true), '');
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
