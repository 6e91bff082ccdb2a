-- Finds the keys that need rebalancing although none of their jobs has changed: those whose rate window has opened,
-- those that an earlier script left unfinished, and every key after a change of limits. Each call does a bounded part.
local core = require("core")
local events = require("events")
local keys = require("keys")
local call, now = core.call, core.now

local revisits = {}

local DUE_KEYS, SCANNED_KEYS = 1000, 500
-- The pause between calls while work is left. During a deploy, hosts with different limits undo each other's work, and
-- with no pause they would keep Redis busy.
local PAUSE_MS = 20

local function revisit(source, name)
  keys.change(source, name).isRevisited = true
  core.work = core.work + 1
end

function revisits.takeDue(source)
  local due = call("ZRANGEBYSCORE", source.revisitsKey, 0, core.nowText, "LIMIT", 0, DUE_KEYS)
  for _, name in ipairs(due) do revisit(source, name) end
  if not source.rebalanceFrom then return end
  local cursor, page = unpack(call("ZSCAN", source.rankingKey, source.rebalanceFrom, "COUNT", SCANNED_KEYS))
  for index = 1, #page, 2 do revisit(source, page[index]) end
  if cursor ~= "0" then return events.note(source, "rebalanceFrom", cursor) end
  source.rebalanceFrom = false
  call("HDEL", source.notesKey, "rebalanceFrom")
end

-- How long until another call could let a job in. It is infinite if only a change to a job could.
function revisits.nextInMs(source)
  if source.rebalanceFrom or call("EXISTS", source.suspectsKey) == 1 then return PAUSE_MS end
  local at = tonumber(call("ZRANGE", source.revisitsKey, 0, 0, "WITHSCORES")[2]) or math.huge
  return at > now and at - now or PAUSE_MS
end

return revisits
