import type { QueueConfig } from "../../model/queue.ts";
import { inBatches, retentionArguments, toMs } from "./arguments.ts";
import { EXPIRING } from "./control.ts";
import { bullmq } from "./lua/bullmq.ts";
import { FINISHING, PROMOTING, PRUNING, RETURNING } from "./lua/moves.ts";
import { CHANGES, SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

const MAINTAIN = defineScript<false>(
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
  local expired = call("ZCOUNT", seen, 0, now)
  if expired > 0 then call("ZREMRANGEBYRANK", seen, 0, math.min(expired, 20000) - 1) end
end`,
  `
evenWhenFull()
while hasMore() do
  local q, mayRecover = open(take()), take() == "1"
  promoteDue(q)
  if mayRecover then recoverStalled(q) end
  prune(q, "completed", takeNumber(), takeNumber(), 2000)
  prune(q, "failed", takeNumber(), takeNumber(), 1000)
  forgetIds(q)
  if not q.isPaused and call("EXISTS", q.paused) == 1 then bull.pause(q, {"resumed", "0"}) end
  if q.lostTo and call("EXISTS", q.wait, q.paused, q.prioritized) == 0 then call("HDEL", q.notes, "lostFrom", "lostTo") end
end
restoreOrder()
closeAll()
dropExpired(1000)`,
);

export async function maintain(session: Session, queues: readonly QueueConfig[]): Promise<void> {
  const toArguments = (queue: QueueConfig) => {
    // Nobody could renew during an outage, so the owners of running jobs get half a lease to do so.
    const mayRecover = session.restoredForMs >= toMs(queue.jobs.leaseSeconds) / 2;
    return queue.sources.flatMap((source) => [source, Number(mayRecover), ...retentionArguments(queue)]);
  };
  const batches = inBatches(queues.filter((queue) => !queue.observe));
  await Promise.all(batches.map((batch) => session.write(MAINTAIN, batch.flatMap(toArguments))));
}
