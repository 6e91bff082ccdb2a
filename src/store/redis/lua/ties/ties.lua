-- A job's ties are its key, its sequence and its batch: `{key, sequence, batch = {id, source, isEnd}}`, each optional.
-- They are JSON in the field `mrTies` of its hash. Another program may delete that hash, so until the job has ended
-- they are also recorded in a hash of the source's. A source with no such job is not `isTied`, and pays for none of it.
local core = require("core")
local events = require("events")
local sources = require("sources")
local call = core.call

local ties = {}

-- The first store format that has ties. A host that knows only format 1 would ignore them, so it refuses this one.
local FORMAT = 2

ties.decode = sources.optionsOf

function ties.markSource(source)
  if source.isTied then return end
  source.isTied = true
  sources.readTiedNotes(source)
  events.note(source, "tiesCursor", source.cursor or "0")
end

function ties.unmarkSourceIfIdle(source)
  if call("EXISTS", source.tiesKey, source.suspectsKey, source.rankingKey) > 0 then return end
  source.isTied = false
  call("HDEL", source.notesKey, "tiesCursor", "lastNumber", "plainTurn", "sweepFrom", "rebalanceFrom")
  call("DEL", source.revisitsKey)
end

local hasRaisedFormat = false

local function raiseFormat()
  local formatKey = core.root .. "format"
  if (tonumber(call("GET", formatKey)) or 0) < FORMAT then call("SET", formatKey, FORMAT) end
  hasRaisedFormat = true
end

function ties.record(source, id, tiesJson)
  if not hasRaisedFormat then raiseFormat() end
  ties.markSource(source)
  call("HSET", source.tiesKey, id, tiesJson)
end

-- Gives the JSON, or false.
function ties.recorded(source, id) return source.isTied and call("HGET", source.tiesKey, id) end

-- Gives whether the job was recorded, which is true once for each time that it ends.
function ties.forget(source, id) return call("HDEL", source.tiesKey, id) == 1 end

return ties
