-- A lease is BullMQ's lock on a job, whose value is the lease's token.
local call = require("core").call

local locks = {}

-- A lock that has lapsed, as in an outage, is taken up again so long as nobody has recovered its job. A claim writes
-- the job's count of starts and its own token to `mrLease`, so any later start by anyone makes the two differ.
function locks.isHeld(source, id, token)
  local jobKey = source.base .. id
  local lock = call("GET", jobKey .. ":lock")
  if lock then return lock == token end
  local lease, starts = unpack(call("HMGET", jobKey, "mrLease", "ats"))
  if not starts or lease ~= starts .. " " .. token or not call("LPOS", source.active, id) then return false end
  call("SET", jobKey .. ":lock", token, "PX", 5000)
  return true
end

return locks
