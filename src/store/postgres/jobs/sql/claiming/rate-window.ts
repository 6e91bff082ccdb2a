// A queue's sliding window. Claims are numbered, and the latest `rate_max` are kept: claim n may happen one window after
// claim n - rate_max, and that moment is also when its job's wait begins. A step that writes it holds all the queue's sources.

/** This many older claims are kept as well, because a refund makes the window reach further back. */
const SPARE_CLAIMS = 256;

const LATEST = "FROM millrace.grants WHERE queue = q.name AND at >= 0 ORDER BY at DESC LIMIT 1";

export const RATE_WINDOW = `
-- How many claims it allows now. Null without a rate limit.
CREATE OR REPLACE FUNCTION millrace.rate_room(q millrace.queue, now_ms bigint) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF q.rate_max IS NULL THEN RETURN NULL; END IF;
  RETURN greatest(0, q.rate_max - coalesce((SELECT last ${LATEST}) + 1 - (
    SELECT first FROM millrace.grants WHERE queue = q.name AND at > now_ms - q.rate_window_ms ORDER BY at LIMIT 1), 0));
END $$;

-- From when each of the next claims is allowed, or 0 for one that always was.
CREATE OR REPLACE FUNCTION millrace.allowed_from(q millrace.queue, claims int) RETURNS bigint[] LANGUAGE plpgsql STABLE AS $$
DECLARE
  times bigint[];
  from_number bigint;
  given record;
BEGIN
  IF q.rate_max IS NULL THEN RETURN NULL; END IF;
  times := array_fill(0, ARRAY[claims]);
  from_number := (SELECT last ${LATEST}) + 1 - q.rate_max;
  FOR given IN
    SELECT at, first, last FROM millrace.grants WHERE queue = q.name AND last >= from_number ORDER BY last LIMIT claims
  LOOP
    FOR nth IN greatest(1, given.first - from_number + 1)..least(claims, given.last - from_number + 1) LOOP
      times[nth] := given.at + q.rate_window_ms;
    END LOOP;
  END LOOP;
  RETURN times;
END $$;

CREATE OR REPLACE FUNCTION millrace.take_from_rate(q millrace.queue, now_ms bigint, claims int) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  latest record;
  kept_from bigint;
BEGIN
  SELECT ctid AS tid, at, last INTO latest ${LATEST};
  IF latest.at >= now_ms THEN
    UPDATE millrace.grants SET last = last + claims WHERE ctid = latest.tid;
  ELSE
    INSERT INTO millrace.grants VALUES (q.name, now_ms, coalesce(latest.last, 0) + 1, coalesce(latest.last, 0) + claims);
  END IF;
  kept_from := latest.last + 1 - q.rate_max - ${SPARE_CLAIMS};
  DELETE FROM millrace.grants WHERE queue = q.name AND last BETWEEN kept_from AND kept_from + claims - 1;
END $$;

-- Takes claims that were made at a time out of the window, as if they had never been made.
CREATE OR REPLACE FUNCTION millrace.refund_rate(q millrace.queue, claimed_at bigint, claims bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  given record;
BEGIN
  SELECT ctid AS tid, last - first + 1 AS claims INTO given FROM millrace.grants WHERE queue = q.name AND at = claimed_at;
  IF NOT FOUND THEN RETURN; END IF;
  claims := least(claims, given.claims);
  IF claims = given.claims THEN DELETE FROM millrace.grants WHERE ctid = given.tid;
  ELSE UPDATE millrace.grants SET last = last - claims WHERE ctid = given.tid;
  END IF;
  UPDATE millrace.grants SET first = first - claims, last = last - claims WHERE queue = q.name AND at > claimed_at;
END $$;
`;
