-- A sequence is a sorted set of its unfinished jobs, in order. Only the first is in play.
local core = require("core")
local sources = require("sources")
local turns = require("turns")
local call = core.call

local sequences = {}

local function keyOf(source, name) return sources.ownKey(source, "sequence", name) end

function sequences.join(source, name, id)
  call("ZADD", keyOf(source, name), "NX", core.text(turns.nextNumber(source)), id)
end

function sequences.first(source, name) return call("ZRANGE", keyOf(source, name), 0, 0)[1] end
function sequences.last(source, name) return call("ZRANGE", keyOf(source, name), -1, -1)[1] end

-- Takes the job out of its sequence. If it was the first, this gives the next one, which it was blocking.
function sequences.leave(source, name, id)
  local first, second = unpack(call("ZRANGE", keyOf(source, name), 0, 1))
  call("ZREM", keyOf(source, name), id)
  return first == id and second or nil
end

return sequences
