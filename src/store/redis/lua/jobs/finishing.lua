-- Makes active jobs completed or failed, and leaves in Redis what BullMQ's `moveToFinished` would. That script runs a
-- dozen commands for each job, and here the jobs of a list share all but four. BullMQ's own functions still deal with
-- parents, deduplication and a job's `removeOnComplete`.
local admission = require("admission")
local bullmq = require("bullmq.functions")
local core = require("core")
local events = require("events")
local sources = require("sources")
local call = core.call

local finishing = {}

-- BullMQ's codes for a job that cannot be finished.
local NOT_ACTIVE, HAS_PENDING_CHILDREN, HAS_FAILED_CHILDREN = -3, -4, -9

local STATES = {
  completed = {valueField = "returnvalue", keepOption = "removeOnComplete"},
  failed = {valueField = "failedReason", keepOption = "removeOnFail"},
}

-- Reads a job's `removeOnComplete` or `removeOnFail` as a BullMQ Worker does. Gives nil if it removes nothing.
local function keepRule(option)
  if option == true then return {count = 0} end
  if type(option) == "number" then return {count = option} end
  if type(option) ~= "table" then return end
  return {count = tonumber(option.count), age = tonumber(option.age), limit = tonumber(option.limit)}
end

local function applyKeepRule(source, state, keep, finishedAt)
  if keep.age then bullmq.removeJobsByMaxAge(finishedAt, keep.age, source[state], source.base, keep.limit or 1000) end
  if (keep.count or 0) > 0 then bullmq.removeJobsByMaxCount(keep.count, source[state], source.base) end
end

-- BullMQ reads what a child's failure does to its parent from the field `parent`. Older producers wrote some of these
-- flags only in the child's options. Gives that field, with the flags. They stand for failing the parent, continuing
-- it, ignoring the dependency and removing it, each "on failure".
local function withFailureFlags(jobKey, parentJson, options)
  local parent, isChanged = core.decodeTable(parentJson), false
  for _, flag in ipairs({"fpof", "cpof", "idof", "rdof"}) do
    if parent.id and options[flag] == true and not parent[flag] then parent[flag], isChanged = true, true end
  end
  if not isChanged then return parentJson end
  parentJson = cjson.encode(parent)
  call("HSET", jobKey, "parent", parentJson)
  return parentJson
end

local function tellParent(jobKey, state, value, finishedAt, options)
  local parentKey, parentJson = unpack(call("HMGET", jobKey, "parentKey", "parent"))
  if state == "failed" then
    return bullmq.moveChildFromDependenciesIfNeeded(withFailureFlags(jobKey, parentJson, options), jobKey, value,
      finishedAt)
  end
  local pendingKey, parent = parentKey .. ":dependencies", core.decodeTable(parentJson)
  if call("SREM", pendingKey, jobKey) == 0 then return end
  local queueKey, parentId = parent.queueKey, parent.id
  if not parentId then queueKey, parentId = string.match(parentKey, "(.*):(.*)") end
  bullmq.updateParentDepsIfNeeded(parentKey, queueKey, pendingKey, parentId, jobKey, value, finishedAt)
end

-- Frees a job's deduplication id, and adds the job that was kept back for it, if there is one.
local function endDeduplication(source, id, dedupeId, finishedAt)
  bullmq.removeDeduplicationKeyIfNeededOnFinalization(source.base, dedupeId, id)
  bullmq.requeueDeduplicatedJob(source.base, dedupeId, source.events, source.meta, source.active, source.wait,
    source.paused, source.marker, source.prioritized, source.pc, source.delayed, finishedAt)
end

local function remove(source, jobKey, parentKey)
  bullmq.removeJobKeys(jobKey)
  if parentKey then events.withSideEffects(bullmq.removeParentDependencyKey, jobKey, false, parentKey, source.base) end
end

-- Whether any of these jobs has a child that is pending or has failed.
local function mayAwaitChildren(source, attempts)
  local childKeys, base = {}, source.base
  for index, attempt in ipairs(attempts) do
    childKeys[2 * index - 1] = base .. attempt.id .. ":dependencies"
    childKeys[2 * index] = base .. attempt.id .. ":unsuccessful"
  end
  return call("EXISTS", unpack(childKeys)) > 0
end

local function childrenCode(jobKey)
  if call("EXISTS", jobKey .. ":dependencies") == 1 then return HAS_PENDING_CHILDREN end
  if call("EXISTS", jobKey .. ":unsuccessful") == 1 then return HAS_FAILED_CHILDREN end
end

-- Adds the jobs that have been finished since the last call to their state's sorted set.
local function enterState(source, state, batch)
  if #batch.scoredIds > 0 then call("ZADD", source[state], unpack(batch.scoredIds)) end
  batch.scoredIds = {}
end

-- Takes the steps that are one job's own, for a job that has left the list of active jobs. In BullMQ's hash, `atm`
-- counts tries, `stc` counts stalls, `deid` is the deduplication id, and `defa` is a failure that a child passed on.
local function finish(source, state, attempt, batch)
  local id, value, finishedAt = attempt.id, attempt.value, attempt.finishedAt or core.nowText
  local jobKey, valueField = source.base .. id, STATES[state].valueField
  local optionsJson, tries, parentKey, dedupeId, stalls, tiesJson =
    unpack(call("HMGET", jobKey, "opts", "atm", "parentKey", "deid", "stc", "mrTies"))
  local options = sources.optionsOf(optionsJson)
  local keep = keepRule(options[STATES[state].keepOption])
  tries = tries and core.text(tries + 1) or "1"
  if stalls and attempt.queue then call("HSET", jobKey, "stc", math.min(stalls, attempt.queue.maxStalls)) end
  if dedupeId then events.withSideEffects(endDeduplication, source, id, dedupeId, finishedAt) end
  if parentKey then events.withSideEffects(tellParent, jobKey, state, value, finishedAt, options) end

  if keep and keep.count == 0 then
    remove(source, jobKey, parentKey)
  else
    if attempt.startedAt then
      call("HSET", jobKey, valueField, value, "finishedOn", finishedAt, "atm", tries, "processedOn", attempt.startedAt)
    else
      call("HSET", jobKey, valueField, value, "finishedOn", finishedAt, "atm", tries)
    end
    if state == "failed" then call("HDEL", jobKey, "defa") end
    local scoredIds = batch.scoredIds
    scoredIds[#scoredIds + 1], scoredIds[#scoredIds + 2] = finishedAt, id
    if keep then
      enterState(source, state, batch)
      applyKeepRule(source, state, keep, finishedAt)
    end
  end

  call("XADD", source.events, "*", "event", state, "jobId", id, valueField, value, "prev", "active")
  if state == "failed" and tonumber(tries) >= (tonumber(options.attempts) or 0) then
    call("XADD", source.events, "*", "event", "retries-exhausted", "jobId", id, "attemptsMade", tries)
  end
  if tiesJson then admission.leave(source, id, tiesJson, state) end
end

-- Finishes up to 1,000 jobs of one source, in order, and counts a try for each. The caller has checked their locks.
-- An attempt is `{id, value, startedAt, finishedAt, queue}`, where `value` is the result or the error's message, and
-- the last three may be absent. Gives BullMQ's code for each job that was refused, by its index.
function finishing.finishAll(source, state, attempts)
  local codes, ids, lockKeys, batch = {}, {}, {}, {scoredIds = {}}
  local checksChildren = state == "completed" and mayAwaitChildren(source, attempts)
  events.trimOnce(source)
  for index, attempt in ipairs(attempts) do
    local id = attempt.id
    codes[index] = checksChildren and childrenCode(source.base .. id)
      or call("LREM", source.active, "-1", id) == 0 and NOT_ACTIVE or nil
    if not codes[index] then
      ids[#ids + 1], lockKeys[#ids + 1] = id, source.base .. id .. ":lock"
      finish(source, state, attempt, batch)
    end
  end
  if #ids == 0 then return codes end
  enterState(source, state, batch)
  call("DEL", unpack(lockKeys))
  call("SREM", source.stalled, unpack(ids))
  if call("EXISTS", source.wait, source.active, source.prioritized) == 0 then
    call("XADD", source.events, "*", "event", "drained")
  end
  return codes
end

return finishing
