-- A parked job is in BullMQ's set `waiting-children`, where dashboards see it and no Worker takes it. Its score says
-- why. A blocked job, like a flow's parent, has a time. A job in a key's line has a time added to one of the two
-- numbers below: when it was held, or since when it has been ready. So the set itself counts and orders each kind.
local core = require("core")
local call = core.call

local parking = {HELD = -1e13, LET_IN = -2e13}

-- Gives "blocked", "held" or "let in", or nil for a job that is not parked.
function parking.reasonOf(source, id)
  local score = tonumber(call("ZSCORE", source.parked, id))
  return score and (score >= 0 and "blocked" or score >= parking.HELD and "held" or "let in")
end

-- Gives how many jobs stand in the lines of keys, and how many of those are held.
function parking.countKeyed(source)
  return call("ZCOUNT", source.parked, "-inf", -1), call("ZCOUNT", source.parked, parking.HELD, -1)
end

-- Gives ids and scores, by ready time.
function parking.oldestLetIn(source, count)
  return call("ZRANGEBYSCORE", source.parked, "-inf", parking.HELD - 1, "WITHSCORES", "LIMIT", 0, count)
end

return parking
