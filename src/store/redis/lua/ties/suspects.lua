-- The suspects are the tied jobs that another program may have moved, in order. reconciling.lua looks at them.
local core = require("core")
local sources = require("sources")
local call = core.call

local suspects = {}

local MOVES = {waiting = true, active = true, delayed = true, completed = true, failed = true, removed = true}

-- A Worker may remove a job as it completes it, and then only its event tells how it ended.
local function completedKeyOf(source) return sources.ownKey(source, "completed-by-others") end

function suspects.addFromEvents(source, newestFirst)
  for index, event in ipairs(newestFirst) do
    local id = MOVES[event.kind] and event.jobId
    local isRecorded = id and call("HEXISTS", source.tiesKey, id) == 1
    if isRecorded or id and event.kind == "waiting" and call("HEXISTS", source.base .. id, "mrTies") == 1 then
      call("ZADD", source.suspectsKey, core.now + (#newestFirst - index) / 4096, id)
    end
    if isRecorded and event.kind == "completed" then call("SADD", completedKeyOf(source), id) end
  end
end

-- Puts a tied job that a script found out of place before all other suspects, unless it is one already.
function suspects.add(source, id)
  if call("HEXISTS", source.tiesKey, id) == 1 then call("ZADD", source.suspectsKey, "NX", 0, id) end
end

function suspects.takeFirst(source) return call("ZPOPMIN", source.suspectsKey)[1] end

-- Whether an event said that the job had completed. It is forgotten once asked.
function suspects.takeCompletion(source, id) return call("SREM", completedKeyOf(source), id) == 1 end

return suspects
