-- Puts jobs in line: due jobs, and jobs that get their old place back. A claim notes a job's place in `mrPlace`, which
-- is its score if it has a key or a priority, and otherwise a number that grows with each claim. A job with a key goes
-- to that key's line, and any other to BullMQ's.
local core = require("core")
local keys = require("keys")
local paused = require("paused")
local sources = require("sources")
local changeDelay = require("bullmq.changeDelay")
local moveJobFromActiveToWait = require("bullmq.moveJobFromActiveToWait")
local promote = require("bullmq.promote")
local call, now = core.call, core.now

local line = {}

local disordered = {}

-- Takes back an active job that has no key. Call `restoreOrder` after the last.
function line.giveBack(source, id, token)
  local jobKey = source.base .. id
  moveJobFromActiveToWait(source, {id = id, token = token, jobKey = jobKey})
  local priority, place = unpack(call("HMGET", jobKey, "priority", "mrPlace"))
  priority = tonumber(priority) or 0
  if priority == 0 then
    disordered[source] = true
  elseif place and math.floor(place / sources.PRIORITY_SCALE) == priority then
    call("ZADD", source.prioritized, "XX", place, id)
  end
end

-- BullMQ puts each job that is given back at the very front. This sorts those at the front by their places.
function line.restoreOrder()
  for source in pairs(disordered) do
    local list, front = paused.listFor(source.wait), {}
    while #front < 2000 do
      local id = call("LINDEX", list, -1)
      local place = id and tonumber(call("HGET", source.base .. id, "mrPlace"))
      if not place then break end
      front[#front + 1] = {id = call("RPOP", list), place = place}
    end
    table.sort(front, function(a, b) return a.place > b.place end)
    for _, job in ipairs(front) do call("RPUSH", list, job.id) end
  end
  disordered = {}
end

-- Moves a job from `delayed` to the line.
local function takeIn(source, id, keepsPlace)
  local isKeyed = source.isTied and keys.joinAsStored(source, id, keepsPlace)
  if not (isKeyed or keepsPlace) then return promote(source, {id = id}) end
  call("ZREM", source.delayed, id)
  call("HSET", source.base .. id, "delay", 0)
  if isKeyed then return end
  -- Of BullMQ's scripts, only the one for active jobs puts a job at the front.
  call("LPUSH", source.active, id)
  line.giveBack(source, id, "0")
end

-- Takes in a thousand due jobs at most, once in a script. They join the back, but for those that a host passed on.
function line.promoteDue(source)
  if source.hasTakenInDue then return end
  source.hasTakenInDue = true
  local due = call("ZRANGEBYSCORE", source.delayed, 0, sources.lastDueScore, "WITHSCORES", "LIMIT", 0, 1000)
  if #due == 0 then return end
  core.work = core.work + #due
  local hasPassed = call("EXISTS", source.passedKey) == 1
  for index = 1, #due, 2 do
    local id, score = due[index], due[index + 1]
    local wasPassed = hasPassed and call("ZREM", source.passedKey, id) == 1
    if not wasPassed then call("HSETNX", source.base .. id, "mrReadyAt", math.floor(score / sources.DELAY_SCALE)) end
    takeIn(source, id, wasPassed)
  end
  if hasPassed then line.restoreOrder() end
end

-- Gives a job a time, which may be now. The job must be in `delayed` and not due, or in none of BullMQ's keys.
function line.schedule(source, id, dueAt)
  local jobKey = source.base .. id
  line.promoteDue(source)
  call("HSET", jobKey, "mrReadyAt", core.text(dueAt))
  -- Both of BullMQ's scripts take the job from there.
  if call("ZADD", source.delayed, 0, id) == 0 and call("ZREM", source.passedKey, id) == 1 then
    call("HDEL", jobKey, "mrPlace")
  end
  if dueAt <= now then return takeIn(source, id, false) end
  changeDelay(source, {id = id, jobKey = jobKey, now = now, delayMs = dueAt - now})
end

return line
