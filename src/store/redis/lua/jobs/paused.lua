-- BullMQ 5 keeps a paused queue's jobs in the list `paused`, and resumes by renaming that list over `wait`, which loses
-- any job there. BullMQ 6 leaves them in `wait`, and resumes by joining both lists. Only `paused` is safe under both,
-- and nobody can tell which version will resume, so that is where millrace puts jobs.
local call = require("core").call

local paused = {}

-- Moves the jobs in `wait` to the back of `paused`. Maintenance goes on with any that are left.
function paused.gather(base)
  if call("EXISTS", base .. "wait") == 0 or call("RENAMENX", base .. "wait", base .. "paused") == 1 then return end
  for _ = 1, 20000 do
    if not call("RPOPLPUSH", base .. "wait", base .. "paused") then return end
  end
end

local chosen = {}

-- Gives the list that takes the jobs meant for this `wait` list. It may belong to any queue under any prefix, as a
-- parent's does. A queue that version 6 has paused with jobs in `wait` is left as version 6 keeps it.
function paused.listFor(waitKey)
  if chosen[waitKey] then return chosen[waitKey] end
  local base = string.sub(waitKey, 1, -#"wait" - 1)
  local isPaused, version = unpack(call("HMGET", base .. "meta", "paused", "version"))
  local usesPausedList = isPaused and (
    call("EXISTS", base .. "paused") == 1 or call("EXISTS", waitKey) == 0 or not string.find(version or "", ":6%.")
  )
  if usesPausedList then paused.gather(base) end
  chosen[waitKey] = usesPausedList and base .. "paused" or waitKey
  return chosen[waitKey]
end

return paused
