-- Some Sidekiq queues: a list for each, the sets `schedule` and `retry` that all queues share, and each process's last
-- heartbeat.
local shared = require("shared")
local args, call = shared.args, redis.call
local prefix, isOurs = args.prefix, shared.setOf(args.names)

local MAX_PROCESSES = 1000
-- Each heartbeat gives a process's key this long to live, so its age can be told without trusting that host's clock.
local BEAT_LIFE_MS = 60000
-- Processes beat every 5 or 10 s.
local SILENT_MS = 25000
-- `enqueued_at` is in seconds up to Sidekiq 7, and in milliseconds from 8.
local LEAST_MS = 1e11

local function describe(job, payload)
  local enqueuedAt = tonumber(job.enqueued_at)
  if enqueuedAt and enqueuedAt > LEAST_MS then enqueuedAt = enqueuedAt / 1000 end
  return {id = shared.idOf(job.jid, payload), readyAtMs = shared.toMs(enqueuedAt)}
end

local function describeScheduled(payload)
  local job = shared.open(payload)
  return isOurs[job.queue] and {id = shared.idOf(job.jid, payload)} or nil
end

-- Gives whether a process fetches from these queues, and whether from others. Newer versions list them by capsule.
local function servedBy(info)
  local served = {}
  for _, name in ipairs(shared.table(info.queues)) do served[isOurs[name] or false] = true end
  for _, capsule in pairs(shared.table(info.capsules)) do
    for name in pairs(shared.table(shared.table(capsule).weights)) do served[isOurs[name] or false] = true end
  end
  return served[true], served[false]
end

-- A job that the budget leaves unread is taken to be of these queues.
local function countOthersJobs(key, bytesLeft)
  local others = 0
  for _, hash in ipairs({key .. ":work", key .. ":workers"}) do
    for _, thread in ipairs(call("HKEYS", hash)) do
      if bytesLeft() > 0 and not isOurs[shared.open(call("HGET", hash, thread)).queue] then others = others + 1 end
    end
  end
  return others
end

local function listProcesses()
  local processes, bytesLeft = {}, shared.allowance()
  for _, identity in ipairs(call("SRANDMEMBER", prefix .. "processes", MAX_PROCESSES)) do
    local key = prefix .. identity
    local beatAgeMs = BEAT_LIFE_MS - call("PTTL", key)
    local json, busy, quiet, threads = unpack(call("HMGET", key, "info", "busy", "quiet", "concurrency"))
    local info = beatAgeMs < SILENT_MS and shared.decode(json) or {}
    local servesOurs, servesOthers = servedBy(info)
    if servesOurs then
      processes[#processes + 1] = {
        hostname = tostring(info.hostname), pid = tonumber(info.pid),
        -- Sidekiq 8.1 keeps the number of threads in a field of its own, and older versions in `info`.
        concurrency = tonumber(threads) or tonumber(info.concurrency) or 1,
        busy = tonumber(busy) or 0, othersJobs = servesOthers and countOthersJobs(key, bytesLeft) or 0,
        isQuiet = quiet == "true" or quiet == "1", beatAgeMs = math.max(0, beatAgeMs),
      }
    end
  end
  return processes
end

local look = {lists = {}, walks = {}, isNamed = false}
for index, name in ipairs(args.names) do
  look.lists[index] = shared.list(prefix .. "queue:" .. name, -1, describe)
  look.isNamed = look.isNamed or call("SISMEMBER", prefix .. "queues", name) == 1
end
for index, set in ipairs({"schedule", "retry"}) do
  local lastScore = shared.nowMs / 1000 + args.aheadSeconds
  look.walks[index] = shared.walk(prefix .. set, args.ranks[index], lastScore, describeScheduled)
end
look.processes = listProcesses()
return shared.reply(look)
