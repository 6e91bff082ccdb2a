import type { QueueConfig } from "../../model/queue.ts";
import { inBatches, retentionArguments, toMs } from "./arguments.ts";
import { EXPIRING } from "./control.ts";
import { bullmq } from "./lua/bullmq.ts";
import { FINISHING, PROMOTING, PRUNING, RETURNING } from "./lua/moves.ts";
import { CHANGES, SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

const MAINTAIN = defineScript<number>(
  SOURCE,
  CHANGES,
  PROMOTING,
  FINISHING,
  RETURNING,
  PRUNING,
  EXPIRING,
  bullmq("pause"),
  `
-- BullMQ's own check needs two rounds, and fails a job that stalls often. Here a lapsed lock is enough, and is only counted.
local function recoverStalled(q)
  local active, left = call("LRANGE", q.active, -20000, -1), 1000
  work = work + #active
  for _, id in ipairs(active) do
    local jobKey = q.base .. id
    if left > 0 and call("EXISTS", jobKey .. ":lock") == 0 then
      left = left - 1
      if call("EXISTS", jobKey) == 0 then
        call("LREM", q.active, 1, id)
      else
        countStall(q, id)
        if call("HEXISTS", jobKey, "mrCancelled") == 1 then failUntried(q, id, "0", "cancelled") else giveBack(q, id, "0") end
      end
    end
  end
end

local function forgetIds(q)
  local seen = root .. "seen/" .. q.name
  local expired = call("ZCOUNT", seen, "0", nowText)
  if expired > 0 then call("ZREMRANGEBYRANK", seen, 0, math.min(expired, 20000) - 1) end
end`,
  `
evenWhenFull()
local done = 0
while hasMore() and work < 2000 do
  done = done + 1
  local q, mayRecover = sourceOf(take()), take() == "1"
  if not isIdle(q) then
    promoteDue(open(q.name))
    if mayRecover then recoverStalled(q) end
    if not q.isPaused and call("EXISTS", q.paused) == 1 then bull.pause(q, {"resumed", "0"}) end
  end
  prune(q, "completed", takeNumber(), takeNumber(), 2000)
  prune(q, "failed", takeNumber(), takeNumber(), 1000)
  forgetIds(q)
  if q.lostTo and call("EXISTS", q.wait, q.paused, q.prioritized) == 0 then call("HDEL", q.notes, "lostFrom", "lostTo") end
end
restoreOrder()
closeAll()
dropExpired(1000)
return done`,
);

export async function maintain(session: Session, queues: readonly QueueConfig[]): Promise<void> {
  const toArguments = (queue: QueueConfig) => {
    // Nobody could renew during an outage, so the owners of running jobs get half a lease to do so.
    const mayRecover = session.restoredForMs >= toMs(queue.jobs.leaseSeconds) / 2;
    return queue.sources.map((source) => [source, Number(mayRecover), ...retentionArguments(queue)]);
  };
  const sources = queues.filter((queue) => !queue.observe).flatMap(toArguments);
  const maintainAll = async (batch: typeof sources) => {
    // The script stops after a source that gave it much to do, so that other clients get their turn.
    for (let done = 0; done < batch.length; ) done += await session.write(MAINTAIN, batch.slice(done).flat());
  };
  await Promise.all(inBatches(sources).map(maintainAll));
}
