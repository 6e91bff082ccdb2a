/**
 * Lua for reading one source: `sourceOf(name)` gives its keys (`q.wait`, `q.active`, …), BullMQ's settings for it,
 * and millrace's notes on it.
 */
export const SOURCE = `
local bull = {}
-- How many jobs or events this call has gone through.
local work = 0
local DELAY_SCALE, PRIORITY_SCALE = 0x1000, 0x100000000
local lastDueScore = (now + 1) * DELAY_SCALE - 1

local function onceForKey(step)
  local results = {}
  return function(key, ...)
    results[key] = results[key] or {step(key, ...)}
    return unpack(results[key], 1, 3)
  end
end

local withKeys = {__index = function(q, name)
  q[name] = q.base .. name
  return q[name]
end}

local sources = {}
local function sourceOf(name)
  if sources[name] then return sources[name] end
  local q = setmetatable({name = name, base = prefix .. ":" .. name .. ":", notes = root .. "source/" .. name}, withKeys)
  local meta = call("HMGET", q.meta, "paused", "version", "concurrency", "max")
  q.isPaused, q.version = meta[1] ~= false, meta[2]
  q.concurrency, q.limiterMax = tonumber(meta[3]) or false, tonumber(meta[4]) or false
  local notes = call("HMGET", q.notes, "cursor", "resumedAt", "holdUntil", "lostFrom", "lostTo", "skew", "requeued")
  q.cursor, q.resumedAt, q.holdUntil = notes[1], tonumber(notes[2]) or 0, tonumber(notes[3]) or 0
  q.lostFrom, q.lostTo = tonumber(notes[4]) or 0, tonumber(notes[5]) or false
  q.skew, q.requeued = tonumber(notes[6]) or 0, tonumber(notes[7]) or 0
  sources[name] = q
  return q
end

-- Most queues are idle most of the time, and one look settles it.
local function isIdle(q)
  return call("EXISTS", q.wait, q.active, q.delayed, q.prioritized, q.paused) == 0
end

local function timeOf(eventId) return tonumber(string.match(eventId, "^%d+")) end

local function lastEventId(stream)
  local last = call("XREVRANGE", stream, "+", "-", "COUNT", 1)[1]
  return last and last[1] or false
end

local function decodeTable(json)
  local ok, value = pcall(cjson.decode, json)
  return ok and type(value) == "table" and value or {}
end

-- The jobs of a batch mostly have the same options.
local decoded = {}
local function optionsOf(json)
  decoded[json] = decoded[json] or decodeTable(json)
  return decoded[json]
end

-- An id as users know it may be stored encoded, or as another producer wrote it. The second could name any key.
local function findJob(q, encodedId, id)
  for _, storedId in ipairs({encodedId, id}) do
    if type(redis.pcall("HGET", q.base .. storedId, "timestamp")) == "string" then return storedId end
  end
end

-- Also gives when a delayed job is due. A parent that waits for its children counts as delayed.
local function stateOf(q, id)
  if call("ZSCORE", q.completed, id) then return "completed" end
  if call("ZSCORE", q.failed, id) then return "failed" end
  local score = tonumber(call("ZSCORE", q.delayed, id))
  if score then return score > lastDueScore and "delayed" or "waiting", math.floor(score / DELAY_SCALE) end
  if call("ZSCORE", q["waiting-children"], id) then return "delayed" end
  return call("LPOS", q.active, id) and "active" or "waiting"
end

-- For a job whose event was never read: its producer's time, corrected, and kept within the span of the lost events.
local function estimateReadyAt(q, jobKey)
  local job = call("HMGET", jobKey, "timestamp", "opts", "processedOn")
  local readyAt = tonumber(job[3]) or (tonumber(job[1]) or now) + (tonumber(optionsOf(job[2]).delay) or 0)
  return math.min(math.max(readyAt + q.skew, q.lostFrom), q.lostTo or math.huge)
end

-- Events after the cursor, newest first, and whether some were trimmed away before they could be read.
local function eventsSince(q, cursor)
  local events = call("XREVRANGE", q.events, "+", cursor or "-", "COUNT", 12000)
  local oldest = events[#events]
  if oldest and oldest[1] == cursor then
    events[#events] = nil
    return events, false
  end
  return events, oldest ~= nil
end

-- How far Redis's clock is ahead of the newest producer's.
local function skewIn(q, events)
  for index = 1, math.min(#events, 200) do
    local fields = events[index][2]
    local timestamp = fields[2] == "added" and tonumber(call("HGET", q.base .. fields[4], "timestamp"))
    if timestamp then return timeOf(events[index][1]) - timestamp end
  end
end
`;

/**
 * Lua for changing a source: `open(name)` first, and `closeAll()` last. BullMQ's event stream is the only record of
 * when a job became ready by Redis's clock, so opening copies the time of others' events on to their jobs, and closing
 * moves the cursor past millrace's own.
 */
export const CHANGES = `
local function signal(q, kind)
  call("XADD", root .. "signals", "MAXLEN", "~", 1000, "*", kind, q.name)
end

local function note(q, field, value)
  q[field] = value
  call("HSET", q.notes, field, value)
end

local function catchUp(q)
  local events, hasGap = eventsSince(q, q.cursor)
  if #events == 0 then return end
  work = work + #events
  if hasGap then
    if not q.lostTo then note(q, "lostFrom", q.cursor and timeOf(q.cursor) or 0) end
    note(q, "lostTo", timeOf(events[#events][1]))
    note(q, "skew", skewIn(q, events) or q.skew)
  end
  local stamped = {}
  for _, event in ipairs(events) do
    local fields = event[2]
    local kind, id = fields[2], fields[4]
    if (kind == "waiting" or kind == "delayed") and id and not stamped[id] then
      stamped[id] = true
      local readyAt = math.max(math.min(timeOf(event[1]), now), kind == "delayed" and tonumber(fields[6]) or 0)
      if call("EXISTS", q.base .. id) == 1 then call("HSET", q.base .. id, "mrReadyAt", readyAt) end
    elseif kind == "resumed" and timeOf(event[1]) > q.resumedAt then
      note(q, "resumedAt", math.min(timeOf(event[1]), now))
    end
  end
  note(q, "cursor", events[1][1])
end

local opened = {}
local function open(name)
  local q = sourceOf(name)
  if not opened[q] then catchUp(q) end
  opened[q] = true
  return q
end

local function skipOwnEvents(q)
  local last = lastEventId(q.events)
  if last and last ~= q.cursor then note(q, "cursor", last) end
end

-- For a step in which BullMQ may make other jobs ready, such as a parent.
local function withSideEffects(step)
  for q in pairs(opened) do skipOwnEvents(q) end
  local result = step()
  for q in pairs(opened) do catchUp(q) end
  return result
end

-- BullMQ 5 keeps a paused queue's jobs in a list of their own, and on resuming renames it over any in "wait".
local function keepLegacyPause(q)
  if not q.isPaused or call("EXISTS", q.wait) == 0 then return end
  if call("EXISTS", q.paused) == 1 then
    for _ = 1, 20000 do
      if not call("RPOPLPUSH", q.wait, q.paused) then break end
    end
  elseif q.version and string.match(q.version, ":5%.") then
    call("RENAME", q.wait, q.paused)
  end
end

local function closeAll()
  for q in pairs(opened) do
    keepLegacyPause(q)
    skipOwnEvents(q)
  end
end
`;
