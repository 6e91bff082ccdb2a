-- Reads a queue's counts and its oldest jobs, at a cost that does not grow with the backlog.
local core = require("core")
local events = require("events")
local limits = require("limits")
local parking = require("parking")
local sources = require("sources")
local call = core.call

-- How many of the most urgent priorities in use are read, and how many of the least urgent.
local PRIORITIES, PRIORITY_PAGE = 32, 16

local function estimateReadyAt(source, id)
  local timestamp, opts, processedOn = unpack(call("HMGET", source.base .. id, "timestamp", "opts", "processedOn"))
  return sources.estimateReadyAt(source, {timestamp = timestamp, opts = opts, processedOn = processedOn})
end

-- A lane gives jobs in the order they became ready: the plain list, the due jobs, the keyed jobs that are let in,
-- or one priority. This moves it on to its next job, and sets its `id` to nil if there is none.
local function advance(lane)
  local source = lane.source
  lane.at = lane.at + lane.step
  if not lane.page[lane.at] and lane.nextPage then lane.page, lane.at = lane.nextPage(), 1 end
  lane.id = lane.page[lane.at]
  if not lane.id then return end
  if lane.isKeyed then
    lane.readyAt = math.max(lane.page[lane.at + 1] - parking.LET_IN, source.resumedAt, source.holdUntil)
    return
  end
  local stamp, processedOn = unpack(call("HMGET", source.base .. lane.id, "mrReadyAt", "processedOn"))
  stamp = tonumber(stamp)
  -- The stamp is out of date if another library's worker has run the job since.
  if stamp and not source.isOpen and stamp < (tonumber(processedOn) or 0) then stamp = nil end
  local dueAt = lane.isDue and math.floor(lane.page[lane.at + 1] / sources.DELAY_SCALE)
  lane.isEstimate = not stamp and not source.isOpen
  local readyAt = stamp or dueAt or estimateReadyAt(source, lane.id)
  lane.readyAt = math.max(readyAt, source.resumedAt, source.holdUntil)
end

local function addLanes(lanes, source, count)
  local function add(lane)
    lane.source = source
    advance(lane)
    if lane.id then lanes[#lanes + 1] = lane end
  end
  local plain = call("LRANGE", source.wait, -count, -1)
  add({page = plain, at = #plain + 1, step = -1})
  local due = call("ZRANGEBYSCORE", source.delayed, 0, sources.lastDueScore, "WITHSCORES", "LIMIT", 0, count)
  add({page = due, at = -1, step = 2, isDue = true})
  if source.isTied then add({page = parking.oldestLetIn(source, count), at = -1, step = 2, isKeyed = true}) end

  -- The oldest job is either where claims are made or where none reach, so priorities are taken from both ends in turn.
  local key, scale, low, high = source.prioritized, sources.PRIORITY_SCALE, 0, math.huge
  for turn = 1, 2 * PRIORITIES do
    local min, max = low * scale, high == math.huge and "+inf" or high * scale - 1
    local edge = turn % 2 == 1 and call("ZRANGEBYSCORE", key, min, max, "WITHSCORES", "LIMIT", 0, 1)
      or call("ZREVRANGEBYSCORE", key, max, min, "WITHSCORES", "LIMIT", 0, 1)
    if not edge[2] then break end
    local priority, offset = math.floor(edge[2] / scale), -PRIORITY_PAGE
    if turn % 2 == 1 then low = priority + 1 else high = priority end
    add({page = {}, at = 0, step = 1, nextPage = function()
      offset = offset + PRIORITY_PAGE
      return call("ZRANGEBYSCORE", key, priority * scale, (priority + 1) * scale - 1, "LIMIT", offset, PRIORITY_PAGE)
    end})
  end
end

-- Merges the lanes, and takes no more from a source than its `room`. Gives each job's ready time, or an estimate of it.
local function oldestOf(lanes, room, count, rate)
  local oldest = {}
  while #oldest < count do
    local best
    for _, lane in ipairs(lanes) do
      if lane.id and room[lane.source] > 0 and (not best or lane.readyAt < best.readyAt) then best = lane end
    end
    if not best then break end
    local source, allowedAt = best.source, limits.startAllowedAt(rate, #oldest + 1)
    local readyAt = math.max(best.readyAt, allowedAt)
    oldest[#oldest + 1] = not best.isEstimate and readyAt or {
      readyAt = readyAt, source = source.name, id = best.id, isDue = best.isDue,
      notBefore = math.max(source.resumedAt, source.holdUntil, allowedAt),
    }
    room[source] = room[source] - 1
    advance(best)
  end
  return core.orNil(oldest)
end

-- A due job counts as waiting, and a blocked job or a flow's parent as delayed. Also gives how many jobs keys hold.
local function countUnfinished(source)
  local parked = call("ZCARD", source.parked)
  if sources.isIdle(source) then return {delayed = parked, waiting = 0, active = 0}, 0 end
  local keyed, held = 0, 0
  if source.isTied then keyed, held = parking.countKeyed(source) end
  local due = call("ZCOUNT", source.delayed, 0, sources.lastDueScore)
  local listed = call("LLEN", source.wait) + (source.isPaused and call("LLEN", source.paused) or 0)
  return {
    delayed = call("ZCARD", source.delayed) - due + parked - keyed,
    waiting = listed + call("ZCARD", source.prioritized) + due + keyed,
    active = call("LLEN", source.active),
  }, held
end

-- Groups the delayed jobs whose time comes soon. Each of `edgesSeconds` ends a group; an empty one costs nothing.
local function upcomingOf(source, edgesSeconds)
  local groups, lastScore, firstMs = {}, sources.lastDueScore, nil
  for _, edgeSeconds in ipairs(edgesSeconds) do
    local from = "(" .. core.text(lastScore)
    if not firstMs then
      local score = call("ZRANGEBYSCORE", source.delayed, from, "+inf", "WITHSCORES", "LIMIT", 0, 1)[2]
      if not score then break end
      firstMs = math.floor(score / sources.DELAY_SCALE)
    end
    local edgeMs = core.now + edgeSeconds * 1000
    if firstMs <= edgeMs then
      lastScore = (edgeMs + 1) * sources.DELAY_SCALE - 1
      local count = call("ZCOUNT", source.delayed, from, core.text(lastScore))
      groups[#groups + 1] = {inSeconds = (firstMs - core.now) / 1000, count = count}
      firstMs = nil
    end
  end
  return core.orNil(groups)
end

local function read(source, edgesSeconds)
  local jobs, held = countUnfinished(source)
  jobs.completed, jobs.failed = call("ZCARD", source.completed), call("ZCARD", source.failed)
  local added = tonumber(call("GET", source.base .. "id")) or 0
  -- A job that a host has passed on is delayed, but has already arrived.
  local passed = jobs.delayed > 0 and call("ZCOUNT", source.passedKey, core.now + 1, "+inf") or 0
  return {
    name = source.name, paused = source.isPaused, jobs = jobs, heldByKeys = held,
    added = added, arrivals = added + source.requeued - jobs.delayed - held + passed,
    limit = jobs.waiting > 0 and limits.ofSource(source) or nil,
    upcoming = jobs.delayed > 0 and upcomingOf(source, edgesSeconds) or nil,
  }
end

local function observe(queue, sampleSize, edgesSeconds)
  local readings, lanes, room, backlog = {}, {}, {}, 0
  for index, name in ipairs(queue.sources) do
    local source = sources.get(name)
    local reading = read(source, edgesSeconds)
    readings[index] = reading
    if queue.mayWrite and reading.jobs.waiting > 0 then
      core.runEvenWhenFull()
      events.open(name)
    end
    -- Jobs that wait only for others to finish are still part of the backlog.
    local limit = reading.limit
    local allowed = source.isPaused and 0 or limit and limit.by ~= "max-active" and limit.room or math.huge
    room[source] = math.min(reading.jobs.waiting - reading.heldByKeys, allowed)
    if room[source] > 0 then addLanes(lanes, source, math.min(room[source], sampleSize)) end
    backlog = backlog + room[source]
  end
  if backlog == 0 then return {sources = readings} end
  local rateRoom = limits.rateRoom(queue.rate)
  local oldest = oldestOf(lanes, room, math.min(backlog, rateRoom, sampleSize), queue.rate)
  return {sources = readings, rateRoom = queue.rate and rateRoom, oldest = oldest}
end

local operations = {}

function operations.observe(args)
  local queues = {}
  for index, queue in ipairs(args.queues) do queues[index] = observe(queue, args.sampleSize, args.edgesSeconds) end
  return {nowMs = core.now, queues = queues}
end

function operations.unfinished()
  local found = {}
  for _, name in ipairs(call("SMEMBERS", sources.namesKey)) do
    local jobs = countUnfinished(sources.get(name))
    local count = jobs.delayed + jobs.waiting + jobs.active
    if count > 0 then found[#found + 1] = {source = name, jobs = count} end
  end
  return core.orNil(found)
end

-- A store that an earlier version wrote has no set of names, but has notes on each source that it added to or claimed
-- from.
function operations.knows(args)
  local isOwn, places = unpack(call("HMGET", sources.get(args.source).notesKey, "own", "places"))
  return isOwn ~= false or places ~= false or call("SISMEMBER", sources.namesKey, args.source) == 1
end

return operations
