-- Adds jobs, each as `toLuaJob` in ../../arguments.ts makes it. Only a job with a given id has `dedupeMs`.
local admission = require("admission")
local batches = require("batches")
local core = require("core")
local events = require("events")
local keys = require("keys")
local line = require("line")
local reconciling = require("reconciling")
local replacing = require("replacing")
local sources = require("sources")
local ties = require("ties")
local addDelayedJob = require("bullmq.addDelayedJob")
local addParentJob = require("bullmq.addParentJob")
local addPrioritizedJob = require("bullmq.addPrioritizedJob")
local addStandardJob = require("bullmq.addStandardJob")
local call, now = core.call, core.now

local KEY_TYPES = {wait = "list", delayed = "zset", prioritized = "zset", marker = "zset", id = "string", pc = "string"}

local adding = {}

local prepared, preparedForTies = {}, {}

local function checkType(key, expected)
  local found = call("TYPE", key).ok
  if found ~= "none" and found ~= expected then error(key .. " is a " .. found .. ", not BullMQ's " .. expected, 0) end
end

local function prepareSource(name)
  local source = events.open(name)
  for key, expected in pairs(KEY_TYPES) do checkType(source[key], expected) end
  -- Discovery leaves out the queues that millrace made.
  if call("EXISTS", source.meta) == 0 then call("HSET", source.notesKey, "own", 1) end
  call("SADD", sources.namesKey, name)
  -- Jobs that are already due stand ahead of the new ones.
  line.promoteDue(source)
  prepared[name] = source
end

local function prepareJob(job)
  if not prepared[job.source] then prepareSource(job.source) end
  if not job.tiesJson then return end
  checkType(prepared[job.source].parked, "zset")
  preparedForTies[job.source] = true
end

-- Redis undoes nothing when a script fails halfway, so whatever could fail is tried here, before any job is added.
-- Gives the reason if the jobs cannot be added.
function adding.prepare(jobs)
  for _, job in ipairs(jobs) do
    if not (job.tiesJson and preparedForTies or prepared)[job.source] then
      local ok, problem = pcall(prepareJob, job)
      if type(problem) == "table" then problem = problem.err end
      if not ok then return "cannot add to " .. job.source .. ": " .. problem end
    end
  end
end

-- Gives false if the job's given id is known.
local function takeId(source, job)
  local jobKey = source.base .. job.id
  if job.replaces then replacing.makeWay(source, job.id) end
  local rememberedUntil = tonumber(call("ZSCORE", source.seenKey, job.id)) or 0
  if rememberedUntil > now or call("EXISTS", jobKey) == 1 then return false end
  if job.dedupeMs > 0 then call("ZADD", source.seenKey, now + job.dedupeMs, job.id) end
  -- Another program may just have removed a job of this id.
  if source.isTied and ties.recorded(source, job.id) then reconciling.job(source, job.id) end
  return true
end

local function store(source, job)
  local options, tiesJson = sources.optionsOf(job.optionsJson), job.tiesJson
  if job.runAt and job.runAt > now then
    options = cjson.decode(job.optionsJson)
    options.delay = job.runAt - now
  end
  local add = options.delay and addDelayedJob or options.priority and addPrioritizedJob or addStandardJob
  local header = {source.base, job.id, job.name, core.nowText}
  local named = {header = header, dataJson = core.attachment(job.dataAttachment), options = options}
  local jobKey, readyAt = source.base .. job.id, options.delay and now + options.delay or core.nowText
  if not tiesJson then
    add(source, named)
    return call("HSET", jobKey, "mrReadyAt", readyAt)
  end
  admission.enter(source, job.id, tiesJson)
  local tied = ties.decode(tiesJson)
  local isBlocked = tied.batch and tied.batch.isEnd or admission.isBlocked(source, job.id, tied)
  local joinsKey = tied.key and not isBlocked and not options.delay
  -- BullMQ's script for a flow's parent stores a job, and parks it.
  if isBlocked or joinsKey then addParentJob(source, named) else add(source, named) end
  call("HSET", jobKey, "mrReadyAt", readyAt, "mrTies", tiesJson)
  if joinsKey then keys.join(source, tied.key, {id = job.id, priority = options.priority or 0, readyAt = now}) end
end

local function add(job)
  local source = prepared[job.source]
  if job.dedupeMs and not takeId(source, job) then return false end
  local updatedId = job.debounce and replacing.updateDebounced(source, job)
  if not updatedId then store(source, job) end
  return updatedId or true
end

-- `found` gathers the batches of one call, by id and in order. A batch that is stored already has been sent twice.
local function addToBatch(job, found)
  local batch = ties.decode(job.tiesJson).batch
  local facts = found[batch.id]
  if not facts then
    facts = {batch = batch, total = 0, keptMs = job.batchKeptMs, isKnown = batches.read(batch) ~= nil}
    found[batch.id], found[#found + 1] = facts, facts
  end
  if facts.isKnown or not add(job) then return false end
  if batch.isEnd then facts.endSource, facts.endId = job.source, job.id else facts.total = facts.total + 1 end
  return true
end

local function prepareReplacing(jobs)
  local idsBySource = {}
  for _, job in ipairs(jobs) do
    if job.replaces then
      idsBySource[job.source] = idsBySource[job.source] or {}
      table.insert(idsBySource[job.source], job.id)
    end
  end
  for name, ids in pairs(idsBySource) do replacing.prepare(prepared[name], ids) end
end

-- Gives for each job true, false if its id is known, or the id of the debounced job that it has updated.
function adding.addAll(jobs)
  local answers, found = {}, {}
  prepareReplacing(jobs)
  for index, job in ipairs(jobs) do
    if job.batchKeptMs then answers[index] = addToBatch(job, found) else answers[index] = add(job) end
  end
  for _, facts in ipairs(found) do
    if not facts.isKnown then admission.openBatch(facts.batch, facts) end
  end
  return answers
end

return adding
