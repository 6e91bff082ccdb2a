/** Lua for what keeps a queue's jobs back. Claiming and observing share it, so that they cannot disagree. */
export const GATES = `
-- Reads a queue as \`queueArguments\` wrote it.
local function takeQueue(toSource)
  local queue = {starts = root .. "starts/" .. take(), maxActive = takeNumber(), rateMax = takeNumber(), rateMs = takeNumber()}
  for index = 1, takeNumber() do queue[index] = toSource(take()) end
  return queue
end

local function activeRoom(queue)
  if not queue.maxActive then return math.huge end
  local room = queue.maxActive
  for _, q in ipairs(queue) do room = room - call("LLEN", q.active) end
  return math.max(room, 0)
end

local function rateRoom(queue)
  if not queue.rateMax then return math.huge end
  return math.max(queue.rateMax - call("ZCOUNT", queue.starts, now - queue.rateMs + 1, "+inf"), 0)
end

-- When the rate limit allows, or allowed, the nth start from now: one window after the start whose place it takes.
local function slotFreeAt(queue, nth)
  if not queue.rateMax then return 0 end
  local rank = nth - queue.rateMax - 1
  local start = rank < 0 and call("ZRANGE", queue.starts, rank, rank, "WITHSCORES")[2]
  return start and start + queue.rateMs or 0
end

-- How many jobs a source may give, by its hold and by the limits that BullMQ keeps; and why, and for how long.
local function sourceRoom(q)
  if q.holdUntil > now then return 0, "hold", q.holdUntil - now end
  local room, reason, waitMs = math.huge, nil, nil
  if q.concurrency then
    room, reason, waitMs = math.max(q.concurrency - call("LLEN", q.active), 0), "max-active", 100
  end
  local left = q.limiterMax and math.max(q.limiterMax - (tonumber(call("GET", q.limiter)) or 0), 0)
  if left and left < room then return left, "rate-limit", math.max(call("PTTL", q.limiter), 1) end
  return room, reason, waitMs
end
`;
