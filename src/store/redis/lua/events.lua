-- BullMQ's event stream is the only record of when a job became ready by Redis's clock. An operation that changes a
-- source calls `open` first, which copies the times of other programs' events on to their jobs. When it ends, the
-- source's cursor is moved past the events that the operation itself caused.
local core = require("core")
local sources = require("sources")
local suspects = require("suspects")
local call, now = core.call, core.now

-- An event holds its job's whole result, so reading is bounded by bytes too. What is not read counts as lost.
local MAX_EVENTS, MAX_BYTES, PAGE = 12000, 64 * 1024 * 1024, 50

local events = {}

local function timeOf(eventId) return tonumber(string.match(eventId, "^%d+")) end

function events.lastId(stream)
  local last = call("XREVRANGE", stream, "+", "-", "COUNT", 1)[1]
  return last and last[1] or false
end

-- Gives the events after the cursor, newest first, and whether some between them and the cursor are lost.
function events.since(source, cursor)
  local found, bytes, before = {}, 0, "+"
  repeat
    local page = call("XREVRANGE", source.events, before, cursor or "-", "COUNT", PAGE)
    for _, entry in ipairs(page) do
      local id, fields = entry[1], entry[2]
      if id == cursor then return found, false end
      local kind, detail = fields[2], fields[6] or ""
      local dueAt = kind == "delayed" and tonumber(detail)
      found[#found + 1] = {id = id, at = timeOf(id), kind = kind, jobId = fields[4], dueAt = dueAt}
      bytes, before = bytes + #detail, "(" .. id
    end
  until #page < PAGE or #found >= MAX_EVENTS or bytes >= MAX_BYTES
  return found, #found > 0
end

-- How far Redis's clock is ahead of the newest producer's.
function events.skewIn(source, newestFirst)
  for index = 1, math.min(#newestFirst, 200) do
    local event = newestFirst[index]
    local timestamp = event.kind == "added" and tonumber(call("HGET", source.base .. event.jobId, "timestamp"))
    if timestamp then return event.at - timestamp end
  end
end

-- Stores one of millrace's notes on a source.
function events.note(source, field, value)
  source[field] = value
  call("HSET", source.notesKey, field, value)
end

-- Shortens the stream to its length in BullMQ's settings. The events that this script adds afterwards all stay.
function events.trimOnce(source)
  if not source.hasTrimmedEvents then call("XTRIM", source.events, "MAXLEN", "~", source.maxEvents) end
  source.hasTrimmedEvents = true
end

-- Tells the watchers of every host, through a stream of millrace's own.
function events.signal(kind, sourceName)
  call("XADD", core.root .. "signals", "MAXLEN", "~", 1000, "*", kind, sourceName)
end

-- An older host moves only `cursor`, past its own events too, so `tiesCursor` shows which of them have not been read.
local function moveCursors(source, eventId)
  if source.cursor ~= eventId then events.note(source, "cursor", eventId) end
  if source.isTied and source.tiesCursor ~= eventId then events.note(source, "tiesCursor", eventId) end
end

local function catchUp(source)
  local found, hasGap = events.since(source, source.cursor)
  if source.isTied then
    local unread = source.tiesCursor == source.cursor and found or events.since(source, source.tiesCursor)
    suspects.addFromEvents(source, unread)
  end
  if #found == 0 then return end
  core.work = core.work + #found
  if hasGap then
    if not source.lostTo then events.note(source, "lostFrom", source.cursor and timeOf(source.cursor) or 0) end
    events.note(source, "lostTo", found[#found].at)
    events.note(source, "skew", events.skewIn(source, found) or source.skew)
  end
  local stamped = {}
  for _, event in ipairs(found) do
    local id, at = event.jobId, math.min(event.at, now)
    if (event.kind == "waiting" or event.kind == "delayed") and id and not stamped[id] then
      stamped[id] = true
      local jobKey = source.base .. id
      if call("EXISTS", jobKey) == 1 then call("HSET", jobKey, "mrReadyAt", math.max(at, event.dueAt or 0)) end
    elseif event.kind == "resumed" and at > source.resumedAt then
      events.note(source, "resumedAt", at)
    end
  end
  moveCursors(source, found[1].id)
end

local opened = {}

local function skipOwnEvents()
  for _, source in ipairs(opened) do
    local last = events.lastId(source.events)
    if last then moveCursors(source, last) end
  end
end

function events.open(name)
  local source = sources.get(name)
  if source.isOpen then return source end
  if #opened == 0 then core.atEnd(skipOwnEvents) end
  catchUp(source)
  source.isOpen, opened[#opened + 1] = true, source
  return source
end

-- Runs a step in which BullMQ may make other jobs ready, such as a parent, and notes their ready times.
function events.withSideEffects(step, ...)
  skipOwnEvents()
  local result = step(...)
  for _, source in ipairs(opened) do catchUp(source) end
  return result
end

return events
