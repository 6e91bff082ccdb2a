// A batch is one row of counts, in the source that it belongs to. Its members and its `onEnd` job may be in other sources,
// whose locks the step does not hold. So all that happens to a batch is a note, which reaches another source by its inbox:
//
//   {id, size, onEndSource}    opens it, and says how many members were given
//   {id, seen, total}          so many members have been taken in, and so many of those were added
//   {id, completed, failed}    members have ended, or were retried by hand
//   {id, counts}               to the source of the `onEnd` job: it has ended

import { BATCH_KEPT_MS } from "../../../admission.ts";
import { BLOCKED } from "./tables.ts";

const more = (count: string) => `b.${count} := coalesce(b.${count}, 0) + coalesce((note ->> '${count}')::int, 0);`;

export const BATCHES = `
CREATE OR REPLACE FUNCTION millrace.send_note(INOUT s millrace.source_states, to_source text, note jsonb) LANGUAGE plpgsql AS $$
BEGIN
  IF to_source = s.name THEN
    s := millrace.apply_note(s, note, s.now);
  ELSE
    PERFORM millrace.append(ARRAY[
      jsonb_populate_record(NULL::millrace.inbox, jsonb_build_object('source', to_source, 'note', note))], s.now);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.apply_note(INOUT s millrace.source_states, note jsonb, sent_at bigint) LANGUAGE plpgsql AS $$
DECLARE
  b millrace.batches;
  on_end record;
BEGIN
  IF note ? 'counts' THEN
    -- A job that was cancelled gets the counts too, in case it is retried.
    UPDATE millrace.jobs SET batch_counts = note ->> 'counts' WHERE id = note ->> 'id' AND source = s.name AND is_end
    RETURNING ctid AS tid, state INTO on_end;
    IF on_end.state = ${BLOCKED} THEN s := millrace.unblock(s, ARRAY[on_end.tid]); END IF;
    RETURN;
  END IF;
  SELECT * INTO b FROM millrace.batches WHERE id = note ->> 'id' AND source = s.name ORDER BY version DESC LIMIT 1;
  IF b.ended IS NOT NULL OR NOT FOUND AND note ? 'failed' THEN RETURN; END IF;
  DELETE FROM millrace.batches WHERE id = b.id AND source = s.name AND version = b.version;
  b.source := s.name;
  b.id := note ->> 'id';
  b.version := s.version;
  ${["seen", "total", "completed", "failed"].map(more).join("\n  ")}
  IF note ? 'size' THEN
    b.size := note ->> 'size';
    b.on_end_source := note ->> 'onEndSource';
    b.created := sent_at;
  END IF;
  IF b.seen >= b.size AND b.completed + b.failed >= b.total THEN b.ended := s.now; END IF;
  INSERT INTO millrace.batches SELECT b.*;
  -- The source's version must move on, even if nothing else of it has changed.
  s.seqs := s.seqs + 1;
  IF b.ended IS NULL THEN RETURN; END IF;
  s.first_batch_end := least(s.first_batch_end, b.ended);
  -- Each batch pays for forgetting old ones, so that this keeps up at any rate.
  s := millrace.forget_batches(s, 2);
  IF b.on_end_source IS NULL THEN RETURN; END IF;
  s := millrace.send_note(s, b.on_end_source, jsonb_build_object('id', b.id, 'counts',
    format('{"id":"%s","total":%s,"completed":%s,"failed":%s}', b.id, b.total, b.completed, b.failed)));
END $$;

CREATE OR REPLACE FUNCTION millrace.forget_batches(INOUT s millrace.source_states, most int) LANGUAGE plpgsql AS $$
BEGIN
  IF (s.first_batch_end <= s.now - ${BATCH_KEPT_MS}) IS NOT TRUE THEN RETURN; END IF;
  DELETE FROM millrace.batches WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM millrace.batches
    WHERE source = s.name AND ended BETWEEN s.first_batch_end AND s.now - ${BATCH_KEPT_MS} ORDER BY ended LIMIT most));
  s.first_batch_end := (SELECT min(ended) FROM millrace.batches WHERE source = s.name AND ended >= s.first_batch_end);
END $$;
`;
