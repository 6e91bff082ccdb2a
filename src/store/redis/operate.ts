import { encodeId } from "./ids.ts";
import { bullmq } from "./lua/bullmq.ts";
import { FINISHING, PROMOTING } from "./lua/moves.ts";
import { CHANGES, SOURCE } from "./lua/source.ts";
import { scheduleNext } from "./schedulers.ts";
import { defineScript, type Script } from "./script.ts";
import type { Session } from "./session.ts";

/** Taking a job out of the middle of a long list is slow, so other clients get their turn between batches. */
const IDS_A_CALL = 100;

const RETRY = defineScript<number>(
  SOURCE,
  CHANGES,
  PROMOTING,
  bullmq("reprocessJob"),
  `
local q, changed = open(take()), 0
promoteDue(q)
while hasMore() do
  local id = findJob(q, take(), take())
  if id and bull.reprocessJob(q, {id, "LPUSH", "failedReason", "failed", "1", "1"}, q.base .. id) == 1 then
    call("HDEL", q.base .. id, "stc", "stacktrace", "mrCancelled", "mrPlace", "mrLease")
    call("HSET", q.base .. id, "mrReadyAt", now)
    changed = changed + 1
  end
end
if changed > 0 then call("HINCRBY", q.notes, "requeued", changed) end
closeAll()
return changed`,
);

/** BullMQ keeps back the job that a scheduler has lined up next: without it the scheduler would stop. */
const REMOVE = defineScript<number>(
  SOURCE,
  CHANGES,
  bullmq("removeJob"),
  `
evenWhenFull()
local q, removed = open(take()), 0
while hasMore() do
  local id = findJob(q, take(), take())
  local state = id and stateOf(q, id)
  if id and state ~= "active" then
    local schedulers = (state == "completed" or state == "failed") and root or q["repeat"]
    if withSideEffects(function() return bull.removeJob(q, {id, "0", q.base}, q.base .. id, schedulers) end) == 1 then
      removed = removed + 1
      if state == "delayed" then call("HINCRBY", q.notes, "requeued", -1) end
    end
  end
end
closeAll()
return removed`,
);

const OCCURRENCE = defineScript<[storedId: string, schedulerId: string | false, optionsJson: string] | false>(
  SOURCE,
  `
local q = sourceOf(take())
local id = findJob(q, take(), take())
return id and {id, unpack(call("HMGET", q.base .. id, "rjk", "opts"))}`,
);

const CANCEL = defineScript<boolean>(
  SOURCE,
  CHANGES,
  FINISHING,
  `
evenWhenFull()
local q, id = open(take()), take()
if call("EXISTS", q.base .. id) == 0 then return false end
local state = stateOf(q, id)
if state == "completed" or state == "failed" then return false end
if state == "active" then
  call("HSET", q.base .. id, "mrCancelled", 1)
  signal(q, "cancelled")
  return true
end
-- Only an active job can be finished, and that is how its parent and its listeners hear of it.
local found = call("ZREM", q.delayed, id) + call("ZREM", q.prioritized, id) + call("ZREM", q["waiting-children"], id)
if found == 0 and call("LREM", q.wait, 1, id) == 0 then call("LREM", q.paused, 1, id) end
if state == "delayed" then call("HINCRBY", q.notes, "requeued", -1) end
call("LPUSH", q.active, id)
call("HDEL", q.base .. id, "stacktrace")
failUntried(q, id, "0", "cancelled")
closeAll()
return true`,
);

const SET_PAUSED = defineScript<false>(
  SOURCE,
  CHANGES,
  bullmq("pause"),
  `
evenWhenFull()
local pause = take() == "1"
while hasMore() do
  local q = open(take())
  if q.isPaused ~= pause then
    if call("EXISTS", q.meta) == 0 then call("HSET", q.notes, "own", 1) end
    local left = bull.pause(q, {pause and "paused" or "resumed", "1"})
    while left > 0 do left = bull.pause(q, {"resumed", "0"}) end
    q.isPaused = pause
    if not pause then note(q, "resumedAt", now) end
    signal(q, pause and "paused" or "jobs")
  end
end
closeAll()`,
);

export function retry(session: Session, source: string, ids: readonly string[]): Promise<number> {
  return countChanged(session, RETRY, source, ids);
}

export function remove(session: Session, source: string, ids: readonly string[]): Promise<number> {
  return countChanged(session, REMOVE, source, ids);
}

export async function cancel(session: Session, source: string, id: string): Promise<boolean> {
  const found = await session.write(OCCURRENCE, [source, encodeId(id), id]);
  if (!found) return false;
  const [storedId, schedulerId, optionsJson] = found;
  if (schedulerId) await scheduleNext(session, { source, storedId, schedulerId, optionsJson });
  return session.write(CANCEL, [source, storedId]);
}

export async function setPaused(session: Session, sources: readonly string[], paused: boolean): Promise<void> {
  await session.write(SET_PAUSED, [Number(paused), ...sources]);
}

async function countChanged(session: Session, script: Script<number>, source: string, ids: readonly string[]) {
  let changed = 0;
  for (let at = 0; at < ids.length; at += IDS_A_CALL) {
    const pairs = ids.slice(at, at + IDS_A_CALL).flatMap((id) => [encodeId(id), id]);
    changed += await session.write(script, [source, ...pairs]);
  }
  return changed;
}
