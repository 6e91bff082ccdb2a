-- Removes finished jobs that are past a queue's retention. `keep` is `{count, ms}`.
local core = require("core")
local events = require("events")
local cleanJobsInSet = require("bullmq.cleanJobsInSet")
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

function pruning.prune(source, state, keep, limit)
  local size = call("ZCARD", source[state])
  if size == 0 then return end
  local excess = math.max(size - keep.count, call("ZCOUNT", source[state], "0", core.text(core.now - keep.ms - 1)))
  if excess <= 0 then return end
  events.open(source.name)
  core.work = core.work + math.min(excess, limit)
  if state == "failed" then return pruneFailed(source, excess, limit) end
  cleanJobsInSet(source, {limit = math.min(excess, limit)})
end

return pruning
