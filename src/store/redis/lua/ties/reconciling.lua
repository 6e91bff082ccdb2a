-- Other programs know nothing of ties. A BullMQ Worker or an older host may promote, run or recover a tied job, and a
-- dashboard may retry or remove one. This takes BullMQ's keys as the truth, and makes millrace's own agree.
-- It looks at the suspects, which are the jobs that those programs' events have named, and slowly at all the others.
local admission = require("admission")
local core = require("core")
local keys = require("keys")
local parking = require("parking")
local removing = require("removing")
local sources = require("sources")
local suspects = require("suspects")
local ties = require("ties")
local call = core.call

local reconciling = {}

local PAGE = 100
-- A call stops once it has done this much work.
local MAX_WORK = 1000

-- Puts an unfinished job where its ties say that it belongs. Gives whether it had to move it.
local function place(source, id, tied, state, dueAt, parkedAs)
  if state == "active" then
    if tied.key then keys.setActive(source, tied.key, id, true) end
    return false
  end
  if admission.isBlocked(source, id, tied) then
    if parkedAs == "blocked" then return false end
    if tied.key then keys.leave(source, tied.key, id) end
    removing.takeOut(source, id)
    call("ZADD", source.parked, core.nowText, id)
    return true
  end
  if not tied.key then return false end
  if dueAt or parkedAs then
    keys.setActive(source, tied.key, id, false)
    return false
  end
  keys.leave(source, tied.key, id)
  removing.takeOut(source, id)
  keys.joinAsStored(source, id, false)
  return true
end

-- Gives whether the job was out of place.
function reconciling.job(source, id)
  core.work = core.work + 1
  local recorded, stored = ties.recorded(source, id), call("HGET", source.base .. id, "mrTies")
  local hasCompleted = source.isTied and suspects.takeCompletion(source, id)
  local isGone = recorded and recorded ~= stored
  if isGone then admission.leave(source, id, recorded, hasCompleted and "completed" or "removed") end
  -- Redis itself may have dropped the hash, under a policy that evicts keys.
  if not stored and call("EXISTS", source.base .. id) == 0 then call("ZREM", source.parked, id) end
  if not stored then return isGone end
  if recorded ~= stored then admission.reenter(source, id, stored) end
  local state, dueAt, parkedAs = sources.stateOf(source, id)
  if state == "completed" or state == "failed" then
    admission.leave(source, id, stored, state)
    return true
  end
  return place(source, id, ties.decode(stored), state, dueAt, parkedAs)
end

-- Whether a tied job that stands in BullMQ's own line may be claimed from there.
function reconciling.isInPlace(source, id, tiesJson)
  local tied = ties.decode(tiesJson)
  return not tied.key and ties.recorded(source, id) == tiesJson and not admission.isBlocked(source, id, tied)
end

function reconciling.suspects(source)
  local lastWork = core.work + MAX_WORK
  while core.work < lastWork do
    local id = suspects.takeFirst(source)
    if not id then return end
    reconciling.job(source, id)
  end
end

-- Some changes leave no event, such as a drain, and events may be trimmed unread. So each call looks at a page of the
-- recorded jobs, and goes on while it finds any out of place.
function reconciling.sweep(source)
  local lastWork, cursor = core.work + MAX_WORK, source.sweepFrom
  repeat
    local page, isFruitful
    cursor, page = unpack(call("HSCAN", source.tiesKey, cursor, "COUNT", PAGE))
    core.work = core.work + #page / 20
    for index = 1, #page, 2 do
      -- Whatever another program does to a parked job, it takes the job out of that set.
      local id = page[index]
      isFruitful = not parking.reasonOf(source, id) and reconciling.job(source, id) or isFruitful
    end
  until cursor == "0" or not isFruitful or core.work >= lastWork
  if cursor ~= source.sweepFrom then call("HSET", source.notesKey, "sweepFrom", cursor) end
end

return reconciling
