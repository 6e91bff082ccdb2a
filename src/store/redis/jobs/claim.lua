-- Claims jobs, and leaves in Redis what BullMQ's `moveToActive` would. That script moves one job from list to list, and
-- here the jobs of a claim move together. In a job's hash, BullMQ's `ats` counts its starts and `pb` names its host,
-- and the fields that begin with `mr` are millrace's.
local attempts = require("attempts")
local core = require("core")
local events = require("events")
local keys = require("keys")
local limits = require("limits")
local line = require("line")
local reconciling = require("reconciling")
local revisits = require("revisits")
local sources = require("sources")
local ties = require("ties")
local turns = require("turns")
local call, now = core.call, core.now

-- How often one claim starts afresh on a source, after it has met jobs that another program has moved.
local MAX_ROUNDS = 20
-- The fields of a job's hash that a claim's reply leaves out.
local UNSENT_FIELDS = {"mrOmitted", "mrLog", "mrTies", "mrPlace", "mrLease"}

-- Gives back the jobs of claims whose replies never reached this host. A token is `claimId:jobId`.
local function undoLostClaims(source, lost, queue)
  for _, id in ipairs(call("LRANGE", source.active, 0, 20000)) do
    local leaseNote, starts = unpack(call("HMGET", source.base .. id, "mrLease", "ats"))
    local startsThen, token, claimId = string.match(leaseNote or "", "^(%d+) (([^:]+):.*)")
    if startsThen == starts and lost.claimIds[claimId] then
      attempts.apply({source = source, id = id, token = token, queue = queue}, lost.effects)
    end
  end
  line.restoreOrder()
end

-- Gives the ids that BullMQ will hand out next, in order, and the scores of those that have a priority.
local function lineUp(source, count)
  local ids, scores, plain = {}, {}, call("LRANGE", source.wait, -count, -1)
  for index = #plain, 1, -1 do
    if string.sub(plain[index], 1, 2) == "0:" then
      -- This is no job, but a marker that an older producer left.
      call("LREM", source.wait, -1, plain[index])
      return lineUp(source, count)
    end
    ids[#ids + 1] = plain[index]
  end
  local ranked = #ids < count and call("ZRANGE", source.prioritized, 0, count - #ids - 1, "WITHSCORES") or {}
  for index = 1, #ranked, 2 do ids[#ids + 1], scores[ranked[index]] = ranked[index], ranked[index + 1] end
  return ids, scores
end

-- The keys in which BullMQ keeps a parent's children, by what follows the job's own key.
local CHILDREN = {
  {field = "childResults", suffix = ":processed", read = {"HGETALL"}},
  {field = "childFailures", suffix = ":failed", read = {"HGETALL"}},
  {field = "childrenPending", suffix = ":dependencies", read = {"SMEMBERS"}},
  {field = "childrenFailed", suffix = ":unsuccessful", read = {"ZRANGE", 0, -1}},
}

-- Gives a job's hash as a table, with its children if it has any, and the size of all that can be large in it.
local function read(jobKey)
  local fields = call("HGETALL", jobKey)
  -- Naming the usual fields makes the table large enough at once. Lua would otherwise rebuild it five times.
  local job = {
    source = nil, id = nil, name = nil, data = nil, opts = nil, timestamp = nil, delay = nil, priority = nil,
    ats = nil, mrReadyAt = nil,
  }
  for index = 1, #fields, 2 do job[fields[index]] = fields[index + 1] end
  local bytes = #(job.data or "") + #(job.mrCheckpoint or "") + #(job.stacktrace or "") + #(job.mrStory or "")
  local own = sources.optionsOf(job.opts or false).millrace
  if own then return job, bytes + (type(own) == "table" and own.meta and #job.opts or 0) end
  local childKeys = {}
  for index, kind in ipairs(CHILDREN) do childKeys[index] = jobKey .. kind.suffix end
  if call("EXISTS", unpack(childKeys)) == 0 then return job, bytes end
  for index, kind in ipairs(CHILDREN) do
    local texts = call(kind.read[1], childKeys[index], unpack(kind.read, 2))
    for _, text in ipairs(texts) do bytes = bytes + #text end
    job[kind.field] = core.orNil(texts)
  end
  return job, bytes
end

local function readyAtOf(source, job, rate)
  local stamp = tonumber(job.mrReadyAt)
  local readyAt = stamp or sources.estimateReadyAt(source, job)
  readyAt = math.min(math.max(readyAt, source.resumedAt, source.holdUntil, limits.startAllowedAt(rate, 1)), now)
  return readyAt == stamp and job.mrReadyAt or core.text(readyAt)
end

-- Locks a job, notes on it the start and what giving it back will need, and makes `job` what the reply says of it.
local function lease(source, id, job, place, args)
  local jobKey, token = source.base .. id, args.claimId .. ":" .. id
  local readyAt, starts = readyAtOf(source, job, args.queue.rate), job.ats and core.text(job.ats + 1) or "1"
  call("SET", jobKey .. ":lock", token, "PX", args.leaseMs)
  call("HSET", jobKey, "processedOn", core.nowText, "ats", starts, "mrReadyAt", readyAt, "mrPlace", place,
    "mrLease", starts .. " " .. token, unpack(args.hostFields))
  call("XADD", source.events, "*", "event", "active", "jobId", id, "prev", "waiting")
  -- A log is still there only if a program that keeps no story ended the last attempt.
  if job.mrLog then call("HDEL", jobKey, "mrLog") end
  job.source, job.id, job.mrReadyAt, job.ats = source.name, id, readyAt, starts
  if job.mrStory then job.storyBytes, job.mrStory = #job.mrStory, nil end
  for _, field in ipairs(UNSENT_FIELDS) do
    if job[field] then job[field] = nil end
  end
  return token
end

-- Gives the first `count` jobs of BullMQ's line, with a place set aside for each. `taken` counts those that have been
-- leased, and `ranked` those among them that have a priority.
local function frontOfLine(source, count)
  local ids, scores = lineUp(source, count)
  local firstPlace = #ids > 0 and call("HINCRBY", source.notesKey, "places", #ids) - #ids
  if firstPlace == 0 then call("SADD", sources.namesKey, source.name) end
  return {ids = ids, scores = scores, firstPlace = firstPlace, taken = 0, ranked = 0}
end

-- Gives the id of the job whose turn it is, if there is one, and whether that is `keyed`, the job from `keys.next`.
local function nextInTurn(source, front, keyed)
  local id = front.ids[front.taken + 1]
  if not keyed then return id, false end
  local priority = id and math.floor((front.scores[id] or 0) / sources.PRIORITY_SCALE)
  if id and turns.plainScore(source, priority) <= keyed.turn then return id, false end
  return keyed.id, true
end

-- Leases the job that `keys.next` gave, and gives its token. If another program has moved it, this gives nil and its id
-- in a list.
local function takeKeyed(source, keyed, job, args)
  local id, keyName = keyed.id, keyed.key.name
  if not (job.mrTies and ties.decode(job.mrTies).key == keyName and call("ZREM", source.parked, id) == 1) then
    keys.leave(source, keyName, id)
    return nil, {id}
  end
  local token = lease(source, id, job, keyed.place, args)
  keys.start(source, keyed, token)
  return token
end

-- Leases the next job of BullMQ's line, and gives its token. If another program has put it there against its ties, this
-- gives nil and the ids from there on.
local function takePlain(source, front, job, args)
  local index = front.taken + 1
  local id = front.ids[index]
  if job.mrTies and not reconciling.isInPlace(source, id, job.mrTies) then return nil, {unpack(front.ids, index)} end
  local score = front.scores[id]
  front.taken, front.ranked = index, front.ranked + (score and 1 or 0)
  if source.isTied then turns.sendPlainBack(source) end
  return lease(source, id, job, score or job.mrPlace or core.text(front.firstPlace + index), args)
end

-- Puts a leased job in the claim's reply, or in `doomed` if it must fail without running.
local function deliver(source, job, token, args, claim, doomed)
  -- BullMQ writes `defa` on a parent that must fail because a child has.
  job.failure = job.defa or not job.timestamp and "the job's data is missing from Redis" or nil
  if job.failure then
    doomed[#doomed + 1] = job
  else
    limits.countStart(args.queue.rate, source, token)
    core.attach(job.data or "")
    claim.jobs[#claim.jobs + 1], job.data = job, nil
  end
end

-- Leases up to `count` jobs in the order of their turns. It stops early when the claim is full, or at a job that
-- another program has moved. Gives the ids that it leased, the doomed jobs among them, and any ids to reconcile.
local function leaseInTurns(source, front, count, args, claim)
  local leasedIds, doomed = {}, {}
  local keyed = source.isTied and keys.next(source)
  for left = count, 1, -1 do
    local id, isKeyed = nextInTurn(source, front, keyed)
    if not id then break end
    local job, bytes = read(source.base .. id)
    claim.isFull = claim.bytes + bytes > args.maxBytes and #claim.jobs + #claim.failed + #doomed > 0
    if claim.isFull then break end
    local token, misplaced
    if isKeyed then
      token, misplaced = takeKeyed(source, keyed, job, args)
    else
      token, misplaced = takePlain(source, front, job, args)
    end
    if misplaced then return leasedIds, doomed, misplaced end
    leasedIds[#leasedIds + 1], claim.bytes = id, claim.bytes + bytes
    deliver(source, job, token, args, claim, doomed)
    if isKeyed then keyed = left > 1 and keys.next(source) end
  end
  return leasedIds, doomed, {}
end

-- Moves leased jobs to the active list, and takes those that came from `front` out of BullMQ's line.
local function activate(source, ids, front)
  local listed = front.taken - front.ranked
  if listed > 0 then call("LTRIM", source.wait, "0", core.text(-listed - 1)) end
  if front.ranked > 0 then call("ZREMRANGEBYRANK", source.prioritized, "0", core.text(front.ranked - 1)) end
  call("LPUSH", source.active, unpack(ids))
  -- This wakes a BullMQ Worker, in case more jobs wait.
  call("ZADD", source.marker, "0", "0")
end

-- Adds up to `count` jobs of one source to the claim. Gives true if it had to stop because it has changed the line.
local function claimFrom(source, count, args, claim)
  local front = frontOfLine(source, count)
  local leasedIds, doomed, misplaced = leaseInTurns(source, front, count, args, claim)
  if #leasedIds > 0 then activate(source, leasedIds, front) end
  limits.countInLimiter(source, #leasedIds - #doomed)
  for _, id in ipairs(misplaced) do reconciling.job(source, id) end
  -- These fail last, because failing one may put its own parent in line, ahead of the ids in `front`.
  for _, job in ipairs(doomed) do
    attempts.fail({source = source, id = job.id}, job.failure)
    claim.failed[#claim.failed + 1] = job
  end
  return #misplaced > 0
end

-- Brings the claim up to `wanted` jobs, as far as this source and its own limits allow.
local function fillFrom(source, wanted, args, claim)
  for _ = 1, MAX_ROUNDS do
    if source.isTied then keys.rebalance() end
    local limit = limits.ofSource(source)
    local count = math.min(wanted - #claim.jobs, limit and limit.room or math.huge)
    local isDisturbed = count > 0 and not claim.isFull and claimFrom(source, count, args, claim)
    if not isDisturbed then break end
  end
  if source.isTied then keys.rebalance() end
end

-- How long until the source can give another job. It is infinite if the source has none, now or later.
local function nextJobInMs(source)
  local dueInMs = 0
  if call("EXISTS", source.wait, source.prioritized) == 0 and not (source.isTied and turns.first(source)) then
    local score = call("ZRANGE", source.delayed, 0, 0, "WITHSCORES")[2]
    dueInMs = score and math.max(math.floor(score / sources.DELAY_SCALE) - now, 0) or math.huge
    if source.isTied then dueInMs = math.min(dueInMs, revisits.nextInMs(source)) end
    if dueInMs == math.huge then return dueInMs end
  end
  local limit = limits.ofSource(source)
  return math.max(dueInMs, limit and limit.room == 0 and limit.againInMs or 0)
end

local operations = {}

function operations.claim(args)
  core.runEvenWhenFull()
  local queue, opened, bullmqSources = args.queue, {}, {}
  args.hostFields = args.host and {"pb", args.host} or {}
  local rate, activeRoom = queue.rate, queue.maxActive or math.huge
  for _, name in ipairs(queue.sources) do limits.adoptForKeys(sources.get(name), queue.keyLimitsJson) end
  for index, name in ipairs(queue.sources) do
    local source = events.open(name)
    if args.lost then undoLostClaims(source, args.lost, queue) end
    line.promoteDue(source)
    if source.isTied then
      reconciling.suspects(source)
      revisits.takeDue(source)
    end
    if queue.maxActive then activeRoom = activeRoom - call("LLEN", source.active) end
    if source.isBullMQs then bullmqSources[#bullmqSources + 1] = name end
    opened[index] = source
  end

  local wanted = math.min(args.count, activeRoom, limits.rateRoom(rate))
  local claim, againInMs = {jobs = {}, failed = {}, bytes = 0}, math.huge
  for _, source in ipairs(opened) do
    if not source.isPaused then
      fillFrom(source, wanted, args, claim)
      againInMs = math.min(againInMs, nextJobInMs(source))
    end
  end
  if rate and #claim.jobs > 0 then limits.trimStarts(rate) end
  againInMs = math.max(againInMs, limits.startAllowedAt(rate, 1) - now)
  return {
    atMs = core.nowText,
    jobs = core.orNil(claim.jobs), failed = core.orNil(claim.failed), bullmqSources = core.orNil(bullmqSources),
    -- Once `maxActive` is reached, only a settlement makes room, and that sends a signal.
    againInMs = #claim.jobs < activeRoom and againInMs < math.huge and againInMs or nil,
  }
end

return operations
