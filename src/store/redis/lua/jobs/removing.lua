-- Takes jobs that are not active out of line, or removes them altogether.
local admission = require("admission")
local core = require("core")
local events = require("events")
local sources = require("sources")
local removeJob = require("bullmq.removeJob")
local call = core.call

local removing = {}

-- Searching a list for a job costs about one unit of work for this many jobs in the list.
local LIST_JOBS_A_UNIT = 2000

local function countSearch(source)
  core.work = core.work + (call("LLEN", source.wait) + call("LLEN", source.paused)) / LIST_JOBS_A_UNIT
end

-- Takes a waiting or delayed job out of whichever of BullMQ's keys holds it. Most are near one end of a list.
function removing.takeOut(source, id)
  for _, set in ipairs({source.parked, source.delayed, source.prioritized}) do
    if call("ZREM", set, id) == 1 then return end
  end
  for _, list in ipairs({source.wait, source.paused}) do
    for _, side in ipairs({1, -1}) do
      if call("LPOS", list, id, "RANK", side, "MAXLEN", LIST_JOBS_A_UNIT) then return call("LREM", list, side, id) end
    end
  end
  countSearch(source)
  if call("LREM", source.wait, 1, id) == 0 then call("LREM", source.paused, 1, id) end
end

-- Arrivals are counted as all jobs less the delayed and the held ones, so one of those that goes away must not look
-- like an arrival. The arguments after the id are what `sources.stateOf` gave.
function removing.forgetArrival(source, id, state, parkedAs)
  local wasPassed = call("ZREM", source.passedKey, id) == 1
  local hasArrived = wasPassed or state ~= "delayed" and parkedAs ~= "held"
  if not hasArrived then call("HINCRBY", source.notesKey, "requeued", -1) end
end

-- A parent's children go with it. BullMQ refuses while one of them runs, and also keeps the job that a scheduler has
-- lined up next, without which the scheduler would stop.
function removing.remove(source, id)
  local jobKey = source.base .. id
  local state, _, parkedAs = sources.stateOf(source, id)
  if state == "active" then return false end
  local starts, tiesJson = unpack(call("HMGET", jobKey, "ats", "mrTies"))
  core.work = core.work + call("SCARD", jobKey .. ":dependencies") + call("HLEN", jobKey .. ":processed")
  if state == "waiting" and not parkedAs then countSearch(source) end
  local schedulersKey = (state == "completed" or state == "failed") and core.root or source["repeat"]
  local named = {id = id, jobKey = jobKey, schedulersKey = schedulersKey, removesChildren = "1"}
  if events.withSideEffects(removeJob, source, named) ~= 1 then return false end
  removing.forgetArrival(source, id, state, parkedAs)
  if (tonumber(starts) or 0) == 0 then call("ZREM", source.seenKey, id) end
  if tiesJson then admission.leave(source, id, tiesJson, state == "completed" and state or "removed") end
  return true
end

return removing
