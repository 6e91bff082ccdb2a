-- Lets a new job take the place of one that has not started: by its id, or by its debounce key.
local core = require("core")
local line = require("line")
local parking = require("parking")
local removing = require("removing")
local sequences = require("sequences")
local sources = require("sources")
local ties = require("ties")
local call, now = core.call, core.now

local replacing = {}

local MANY_JOBS, PAGE = 16, 5000

-- A claim counts a start in `ats`, and takes it back if no handler had the job.
local function isUnstarted(jobKey)
  local exists, starts, finishedOn = unpack(call("HMGET", jobKey, "timestamp", "ats", "finishedOn"))
  return exists and not finishedOn and (tonumber(starts) or 0) == 0
end

-- Others wait for a job that is part of a batch or of a BullMQ flow, so it is never replaced.
local function isReplaceable(jobKey)
  if not isUnstarted(jobKey) then return false end
  local tiesJson, parentKey = unpack(call("HMGET", jobKey, "mrTies", "parentKey"))
  if parentKey or tiesJson and ties.decode(tiesJson).batch then return false end
  return call("EXISTS", jobKey .. ":dependencies", jobKey .. ":processed") == 0
end

-- Takes the `left` wanted jobs out of a list in one pass, and parks them. Gives how many it did not find.
local function parkFromList(source, list, isWanted, left)
  local from, leftBefore = 0, left
  while left > 0 do
    local page = call("LRANGE", list, from, from + PAGE - 1)
    if #page == 0 then break end
    for index, id in ipairs(page) do
      if isWanted[id] then
        call("LSET", list, from + index - 1, "")
        call("ZADD", source.parked, parking.LET_IN, id)
        left = left - 1
      end
    end
    from = from + PAGE
  end
  if left < leftBefore then call("LREM", list, leftBefore - left, "") end
  return left
end

-- BullMQ searches the whole line for each job that it removes, which for thousands of jobs would take many seconds. So
-- where many are about to be replaced, they are first parked, where it finds them at once.
function replacing.prepare(source, ids)
  if #ids < MANY_JOBS then return end
  local isWanted, count = {}, 0
  for _, id in ipairs(ids) do
    local jobKey = source.base .. id
    if not isWanted[id] and isReplaceable(jobKey) and call("HGET", jobKey, "priority") == "0" then
      local state, dueAt, parkedAs = sources.stateOf(source, id)
      if state == "waiting" and not dueAt and not parkedAs then isWanted[id], count = true, count + 1 end
    end
  end
  parkFromList(source, source.paused, isWanted, parkFromList(source, source.wait, isWanted, count))
end

-- Removes the job of this id, if it may be replaced.
function replacing.makeWay(source, id)
  if isReplaceable(source.base .. id) then removing.remove(source, id) end
end

-- If the last job of the debounce key has not started, it takes the new job's name, data and options. Gives its id.
function replacing.updateDebounced(source, job)
  local id = sequences.last(source, ties.decode(job.tiesJson).sequence)
  local jobKey = id and source.base .. id
  if not (id and isUnstarted(jobKey)) then return end
  local optionsJson, firstAt, ownAt = unpack(call("HMGET", jobKey, "opts", "timestamp", "mrReadyAt"))
  local old, options = sources.optionsOf(optionsJson), cjson.decode(job.optionsJson)
  options.priority, options.delay = old.priority, old.delay
  call("HSET", jobKey, "name", job.name, "data", core.attachment(job.dataAttachment), "opts", cjson.encode(options))
  call("HDEL", jobKey, "mrCheckpoint", "progress")
  local dueAt = math.max(math.min(now + job.debounce.ms, firstAt + (job.debounce.maxMs or math.huge)), now)
  local state, _, parkedAs = sources.stateOf(source, id)
  if state == "delayed" and not parkedAs then
    line.schedule(source, id, dueAt)
  elseif state == "delayed" and tonumber(ownAt) > now then
    call("HSET", jobKey, "mrReadyAt", core.text(dueAt))
  end
  return id
end

return replacing
