-- Removes finished jobs that are past a queue's retention. `keep` is `{count, ms}`.
local core = require("core")
local events = require("events")
local removeJob = require("bullmq.removeJob")
local call = core.call

local pruning = {}

-- A failed child stays for as long as its parent waits for it, because BullMQ runs a parent whose last child is
-- removed. Such children gather at the old end of the set, so each call goes on from where the last one stopped.
local function pruneFailed(source, excess, limit)
  local noted = tonumber(call("HGET", source.notesKey, "pruneFrom")) or 0
  local first = noted < excess and noted or 0
  local last, kept = math.min(first + limit, excess) - 1, 0
  for _, id in ipairs(call("ZRANGE", source.failed, first, last)) do
    local jobKey = source.base .. id
    local parentKey = call("HGET", jobKey, "parentKey")
    local isAwaited = parentKey and call("SISMEMBER", parentKey .. ":dependencies", jobKey) == 1
    if isAwaited then
      kept = kept + 1
    else
      removeJob(source, {id = id, jobKey = jobKey, schedulersKey = core.root, removesChildren = "0"})
    end
  end
  local from = last + 1 < excess and first + kept or 0
  if from ~= noted then call("HSET", source.notesKey, "pruneFrom", from) end
end

-- What follows a job's own key in the keys that BullMQ removes with it.
local SUFFIXES = {":logs", ":dependencies", ":processed", ":failed", ":unsuccessful"}
-- Lua cannot pass more than 8,000 arguments.
local JOBS_A_DELETE = 500

-- Removes the oldest completed jobs, with one command for the keys of many. No parent waits for such a job. As under a
-- BullMQ Worker's `removeOnComplete`, a deduplication id that has a time of its own lasts until then.
local function pruneCompleted(source, count)
  local ids, doomedKeys, size = call("ZRANGE", source.completed, 0, count - 1), {}, 0
  for index, id in ipairs(ids) do
    local jobKey = source.base .. id
    doomedKeys[size + 1] = jobKey
    for at = 1, #SUFFIXES do doomedKeys[size + 1 + at] = jobKey .. SUFFIXES[at] end
    size = size + 1 + #SUFFIXES
    if index % JOBS_A_DELETE == 0 or index == #ids then
      call("DEL", unpack(doomedKeys, 1, size))
      size = 0
    end
  end
  call("ZREMRANGEBYRANK", source.completed, 0, count - 1)
  call("XADD", source.events, "*", "event", "cleaned", "count", #ids)
end

function pruning.prune(source, state, keep, limit)
  local size = call("ZCARD", source[state])
  if size == 0 then return end
  local excess = math.max(size - keep.count, call("ZCOUNT", source[state], "0", core.text(core.now - keep.ms - 1)))
  if excess <= 0 then return end
  events.open(source.name)
  core.work = core.work + math.min(excess, limit)
  if state == "failed" then return pruneFailed(source, excess, limit) end
  pruneCompleted(source, math.min(excess, limit))
end

return pruning
