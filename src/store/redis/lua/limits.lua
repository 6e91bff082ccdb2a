-- What keeps a queue's jobs back. Claiming and observing share it, so that they cannot disagree.
-- A `rate` is a queue's rate limit, `{key, max, windowMs}`, or nil. Its key is a sorted set of the latest starts.
local core = require("core")
local call, now = core.call, core.now

local limits = {}

function limits.rateRoom(rate)
  if not rate then return math.huge end
  return math.max(rate.max - call("ZCOUNT", rate.key, now - rate.windowMs + 1, "+inf"), 0)
end

-- When the rate limit allows, or allowed, the nth start from now: one window after the start whose place it takes.
function limits.startAllowedAt(rate, nth)
  if not rate then return 0 end
  local rank = nth - rate.max - 1
  local start = rank < 0 and call("ZRANGE", rate.key, rank, rank, "WITHSCORES")[2]
  return start and start + rate.windowMs or 0
end

function limits.countStart(rate, source, token)
  if rate then call("ZADD", rate.key, core.nowText, token .. ":" .. source.name) end
end

function limits.refundStart(rate, source, token)
  if rate then call("ZREM", rate.key, token .. ":" .. source.name) end
end

-- Keeps twice as many starts as the limit, so that a refund uncovers the start before it.
function limits.trimStarts(rate)
  call("ZREMRANGEBYRANK", rate.key, 0, -2 * rate.max - 1)
  call("PEXPIRE", rate.key, rate.windowMs + 86400000)
end

-- Counts starts against the rate limit that BullMQ keeps for a source, if it has one. The first opens its window.
function limits.countInLimiter(source, starts)
  if not source.limiterMax or starts == 0 or call("INCRBY", source.limiter, starts) ~= starts then return end
  call("PEXPIRE", source.limiter, math.floor(math.abs(call("HGET", source.meta, "duration"))))
end

-- Leaves `jobs.perKey` with the source, for the steps that know no config. The JSON is nil when there is no limit.
-- After a change, revisits.lua goes through all the keys.
function limits.adoptForKeys(source, limitsJson)
  if (limitsJson or false) == source.keyLimitsJson then return end
  source.keyLimitsJson = limitsJson or false
  if limitsJson then
    call("HSET", source.notesKey, "keyLimits", limitsJson)
  else
    call("HDEL", source.notesKey, "keyLimits")
  end
  if not source.isTied then return end
  source.rebalanceFrom = "0"
  call("HSET", source.notesKey, "rebalanceFrom", "0")
end

-- The tightest limit on one source, or nil: its hold, or a limit that BullMQ keeps. `room` is how many jobs may start
-- now, and `againInMs` is when to look again once there is no room.
function limits.ofSource(source)
  if source.holdUntil > now then return {by = "hold", room = 0, againInMs = source.holdUntil - now} end
  local limit
  if source.concurrency then
    limit = {by = "max-active", room = math.max(source.concurrency - call("LLEN", source.active), 0), againInMs = 100}
  end
  local room = source.limiterMax and math.max(source.limiterMax - (tonumber(call("GET", source.limiter)) or 0), 0)
  if room and (not limit or room < limit.room) then
    limit = {by = "rate-limit", room = room, againInMs = math.max(call("PTTL", source.limiter), 1)}
  end
  return limit
end

return limits
