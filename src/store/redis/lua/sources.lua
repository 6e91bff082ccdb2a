-- Reads a source, which is one BullMQ queue, and the jobs in it. Nothing here writes.
local core = require("core")
local parking = require("parking")
local call, now = core.call, core.now

local sources = {}

-- BullMQ scores a delayed job by its due time, and a prioritized one by its priority, each times one of these.
sources.DELAY_SCALE, sources.PRIORITY_SCALE = 0x1000, 0x100000000
sources.lastDueScore = (now + 1) * sources.DELAY_SCALE - 1
-- The set of the names of all sources that millrace has put to use.
sources.namesKey = core.root .. "sources"

local decodedOptions = {}

-- The jobs of one call mostly have the same options, so each text is decoded once.
function sources.optionsOf(json)
  decodedOptions[json] = decodedOptions[json] or core.decodeTable(json)
  return decodedOptions[json]
end

-- The name of one of millrace's own keys for a source. A source's name has no slash, so `name` may be any text.
function sources.ownKey(source, kind, name)
  return core.root .. kind .. "/" .. source.name .. (name and "/" .. name or "")
end

-- Given ids, each scored by when it is forgotten; jobs that a host has passed on, each by when it is due; and the keys
-- of ties.lua, suspects.lua, turns.lua, keys.lua and revisits.lua.
local OWN_KEYS = {
  seenKey = "seen", passedKey = "passed", tiesKey = "ties", suspectsKey = "suspects", ringKey = "ring",
  rankingKey = "keys", revisitsKey = "revisits",
}

local withKeys = {__index = function(source, name)
  local kind, bullmqName = OWN_KEYS[name], name == "parked" and "waiting-children" or name
  source[name] = kind and sources.ownKey(source, kind) or source.base .. bullmqName
  return source[name]
end}

local byName = {}

-- Adds the notes that only a source with tied jobs has.
function sources.readTiedNotes(source)
  local tiesCursor, lastNumber, plainTurn, rebalanceFrom, sweepFrom =
    unpack(call("HMGET", source.notesKey, "tiesCursor", "lastNumber", "plainTurn", "rebalanceFrom", "sweepFrom"))
  source.lastNumber, source.plainTurn = tonumber(lastNumber) or 0, tonumber(plainTurn) or 0
  source.tiesCursor, source.rebalanceFrom, source.sweepFrom = tiesCursor, rebalanceFrom, sweepFrom or "0"
end

-- Gives BullMQ's settings for a source and millrace's notes on it. Any other field, such as `source.wait` or
-- `source.active`, is BullMQ's key of that name, so a setting that is absent must be false and not nil.
function sources.get(name)
  if byName[name] then return byName[name] end
  local base, notesKey = core.prefix .. ":" .. name .. ":", core.root .. "source/" .. name
  local paused, version, concurrency, max, maxEvents =
    unpack(call("HMGET", base .. "meta", "paused", "version", "concurrency", "max", "opts.maxLenEvents"))
  local cursor, resumedAt, holdUntil, lostFrom, lostTo, skew, requeued, tiesCursor, keyLimitsJson = unpack(call("HMGET",
    notesKey, "cursor", "resumedAt", "holdUntil", "lostFrom", "lostTo", "skew", "requeued", "tiesCursor", "keyLimits"))
  byName[name] = setmetatable({
    name = name, base = base, notesKey = notesKey,
    isPaused = paused ~= false, isBullMQs = version ~= false, isOpen = false, hasTakenInDue = false,
    maxEvents = maxEvents or "10000", hasTrimmedEvents = false,
    concurrency = tonumber(concurrency) or false, limiterMax = tonumber(max) or false,
    resumedAt = tonumber(resumedAt) or 0, holdUntil = tonumber(holdUntil) or 0,
    -- Added to BullMQ's count of adds, this gives the count of arrivals.
    requeued = tonumber(requeued) or 0,
    -- events.lua keeps these four.
    cursor = cursor, lostFrom = tonumber(lostFrom) or 0, lostTo = tonumber(lostTo) or false, skew = tonumber(skew) or 0,
    -- Whether it may have jobs with a key, a sequence or a batch: see ties.lua.
    isTied = tiesCursor ~= false, keyLimitsJson = keyLimitsJson,
  }, withKeys)
  if tiesCursor then sources.readTiedNotes(byName[name]) end
  return byName[name]
end

-- Most sources are idle most of the time, and this one command tells.
function sources.isIdle(source)
  if source.isTied then return false end
  return call("EXISTS", source.wait, source.active, source.delayed, source.prioritized, source.paused) == 0
end

-- The command that puts this job in line anew: at the back, or at the front if it has the option `lifo`.
function sources.pushFor(jobKey)
  return sources.optionsOf(call("HGET", jobKey, "opts")).lifo and "RPUSH" or "LPUSH"
end

-- Gives the first of these ids that a job has, in this state if one is given. An id from a user could name any other
-- key, hence `pcall`.
function sources.findJob(source, candidateIds, state)
  for _, id in ipairs(candidateIds) do
    local exists = type(redis.pcall("HGET", source.base .. id, "timestamp")) == "string"
    if exists and (not state or sources.stateOf(source, id) == state) then return id end
  end
end

-- Also gives when a delayed job is due, and why a parked one is parked. A blocked job counts as delayed.
function sources.stateOf(source, id)
  if call("ZSCORE", source.completed, id) then return "completed" end
  if call("ZSCORE", source.failed, id) then return "failed" end
  local score = tonumber(call("ZSCORE", source.delayed, id))
  local dueAt = score and math.floor(score / sources.DELAY_SCALE)
  if dueAt then return dueAt > now and "delayed" or "waiting", dueAt end
  local reason = parking.reasonOf(source, id)
  if reason then return reason == "blocked" and "delayed" or "waiting", nil, reason end
  return call("LPOS", source.active, id) and "active" or "waiting"
end

-- For a job whose event was never read: its producer's time, corrected, and kept within the span of the lost events.
-- `job` has the fields `timestamp`, `opts` and `processedOn` of its hash.
function sources.estimateReadyAt(source, job)
  local delayMs = tonumber(sources.optionsOf(job.opts or false).delay) or 0
  local readyAt = tonumber(job.processedOn) or (tonumber(job.timestamp) or now) + delayMs
  return math.min(math.max(readyAt + source.skew, source.lostFrom), source.lostTo or math.huge)
end

return sources
