-- Counts the members of batches. A `batch` is `{id, source}`, with the source's name. Its counts are a hash that
-- expires some time after its end, and the open batches of a source are a sorted set by age.
local core = require("core")
local call = core.call

local batches = {}

local function keyOf(batch) return core.root .. "batch/" .. batch.source .. "/" .. batch.id end
local function openKeyOf(sourceName) return core.root .. "batches/" .. sourceName end

-- Gives nil for a batch that is unknown. `endSource` and `endId` name its onEnd job, if it has one.
function batches.read(batch)
  local total, completed, failed, createdAt, endedAt, keptMs, endSource, endId = unpack(
    call("HMGET", keyOf(batch), "total", "completed", "failed", "createdAt", "endedAt", "keptMs", "endSource", "endId"))
  return total and {
    id = batch.id, total = tonumber(total), completed = tonumber(completed) or 0, failed = tonumber(failed) or 0,
    createdAt = tonumber(createdAt), endedAt = tonumber(endedAt), keptMs = keptMs,
    endSource = endSource or nil, endId = endId or nil,
  } or nil
end

function batches.isOpen(batch)
  local found = batches.read(batch)
  return found ~= nil and not found.endedAt
end

function batches.oldestOpenIds(sourceName, count)
  return count > 0 and call("ZRANGE", openKeyOf(sourceName), 0, count - 1) or {}
end

-- `facts` is `{total, keptMs, endSource, endId}`.
function batches.create(batch, facts)
  call("HSET", keyOf(batch), "total", facts.total, "createdAt", core.nowText, "keptMs", facts.keptMs)
  if facts.endSource then call("HSET", keyOf(batch), "endSource", facts.endSource, "endId", facts.endId) end
  call("ZADD", openKeyOf(batch.source), core.nowText, batch.id)
end

-- Adds `change` to the count of members in this state, unless the batch has ended. Gives the batch if this ends it.
function batches.count(batch, state, change)
  local found = batches.read(batch)
  if not found or found.endedAt then return end
  found[state] = call("HINCRBY", keyOf(batch), state, change)
  if found.completed + found.failed < found.total then return end
  call("HSET", keyOf(batch), "endedAt", core.nowText)
  call("PEXPIRE", keyOf(batch), found.keptMs)
  call("ZREM", openKeyOf(batch.source), batch.id)
  return found
end

return batches
