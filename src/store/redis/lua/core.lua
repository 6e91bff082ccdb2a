-- What every script starts with: the time, and where the keys are.
local core = {}

core.call = redis.call
-- BullMQ's key prefix.
core.prefix = ARGV[1]
-- Each of millrace's own keys starts with the root. No key has that very name, so it also stands in for a missing key.
core.root = KEYS[1]
-- How many jobs or events this call has gone through. An operation that can stop early looks at this.
core.work = 0

-- Redis is slow to turn a Lua number into text, so a number that is sent for each job is made text first.
function core.text(number) return string.format("%d", number) end

local time = redis.call("TIME")
core.now = time[1] * 1000 + math.floor(time[2] / 1000)
core.nowText = core.text(core.now)

-- cjson writes an empty list as an empty object, so replies leave empty lists out.
function core.orNil(list) return #list > 0 and list or nil end

-- Gives an empty table for anything but a JSON object or array. Other programs write the fields that this reads.
function core.decodeTable(json)
  local ok, value = pcall(cjson.decode, json)
  return ok and type(value) == "table" and value or {}
end

-- Wraps a step that BullMQ takes for every job, and that a batch needs only once for each key.
function core.oncePerKey(step)
  local results = {}
  return function(key, ...)
    results[key] = results[key] or {step(key, ...)}
    return unpack(results[key], 1, 3)
  end
end

-- A Redis that is out of memory judges a script by its first write. These two writes change nothing: it allows the
-- first, which starts work that drains a queue, and refuses the second.
function core.runEvenWhenFull() redis.call("DEL", core.root) end
function core.refuseWhenFull() redis.call("SET", core.root, "", "XX") end

-- The texts that came beside the arguments, numbered from 1.
function core.attachment(number) return ARGV[4 + number] end

-- The reply's JSON, and then its attachments.
local replyParts = {""}

-- Sends a text beside the reply.
function core.attach(text) replyParts[#replyParts + 1] = text end

local lastSteps = {}

-- Has a step run after the operation. The last to be named runs first, and a step may name another.
function core.atEnd(step) lastSteps[#lastSteps + 1] = step end

-- Runs the operation that the caller named, unless the caller has given up by now, as it has after Redis was frozen.
function core.run(operations)
  local deadline, name, argumentsJson = tonumber(ARGV[2]), ARGV[3], ARGV[4]
  if core.now > deadline then return cjson.encode({core.now}) end
  local reply = operations[name](cjson.decode(argumentsJson))
  while #lastSteps > 0 do table.remove(lastSteps)() end
  replyParts[1] = cjson.encode({core.now, reply or false})
  return #replyParts > 1 and replyParts or replyParts[1]
end

return core
