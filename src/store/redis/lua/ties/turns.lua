-- Whose turn it is. The ring is a sorted set of the keys that have a job to give, by that job's priority and then by
-- turn. The jobs without a key are in BullMQ's own lists, and their one turn is a note on the source.
local core = require("core")
local call = core.call

local turns = {}

local unsaved = {}

local function save(source)
  unsaved[source] = nil
  if not source.isTied then return end
  call("HSET", source.notesKey, "lastNumber", source.lastNumber, "plainTurn", source.plainTurn)
end

-- Gives a number that is higher than any before it, for as long as the source has tied jobs.
function turns.nextNumber(source)
  if not unsaved[source] then core.atEnd(function() save(source) end) end
  source.lastNumber, unsaved[source] = source.lastNumber + 1, true
  return source.lastNumber
end

-- The whole part of a score is the priority, and the number takes all the bits that are left: 32 at the least.
local function scoreOf(priority, number)
  local span = 2 ^ (53 - select(2, math.frexp(priority)))
  return priority + number % span / span
end

-- The score that stands behind all others of this priority, in the ring or in a key's line.
function turns.backOf(source, priority) return scoreOf(priority, turns.nextNumber(source)) end

function turns.priorityOf(score) return math.floor(tonumber(score)) end

-- Gives the key whose turn it is and its score, or nothing.
function turns.first(source)
  local first = call("ZRANGE", source.ringKey, "0", "0", "WITHSCORES")
  return first[1], tonumber(first[2])
end

function turns.sendBack(source, name, priority) call("ZADD", source.ringKey, turns.backOf(source, priority), name) end

-- A key that is in the ring at this priority keeps its turn.
function turns.enter(source, name, priority)
  local score = call("ZSCORE", source.ringKey, name)
  if not score or turns.priorityOf(score) ~= priority then turns.sendBack(source, name, priority) end
end

function turns.leave(source, name) call("ZREM", source.ringKey, name) end

-- Where the jobs without a key would stand in the ring, if the first of them has this priority.
function turns.plainScore(source, priority) return scoreOf(priority, source.plainTurn) end

function turns.sendPlainBack(source) source.plainTurn = turns.nextNumber(source) end

return turns
