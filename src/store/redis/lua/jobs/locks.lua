-- A lease is BullMQ's lock on a job, whose value is the lease's token.
local call = require("core").call

local locks = {}

-- A lock that has lapsed, as in an outage, is taken up again so long as nobody has recovered its job. A claim writes
-- the job's count of starts and its own token to `mrLease`, so any later start by anyone makes the two differ.
local function retake(source, id, token)
  local jobKey = source.base .. id
  local lease, starts = unpack(call("HMGET", jobKey, "mrLease", "ats"))
  if not starts or lease ~= starts .. " " .. token or not call("LPOS", source.active, id) then return false end
  call("SET", jobKey .. ":lock", token, "PX", 5000)
  return true
end

-- Gives true or false for each of up to 1,000 leases on one source's jobs. A lease is `{id, token}`.
function locks.areHeld(source, leases)
  local lockKeys = {}
  for index, lease in ipairs(leases) do lockKeys[index] = source.base .. lease.id .. ":lock" end
  local answers = call("MGET", unpack(lockKeys))
  for index, lease in ipairs(leases) do
    local lock = answers[index]
    answers[index] = lock == lease.token or not lock and retake(source, lease.id, lease.token)
  end
  return answers
end

function locks.isHeld(source, id, token) return locks.areHeld(source, {{id = id, token = token}})[1] end

return locks
