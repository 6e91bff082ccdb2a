-- A job's completion and its follow-ups are in one script, which Redis runs, logs and replicates as a whole.
local adding = require("adding")
local attempts = require("attempts")
local core = require("core")
local events = require("events")
local finishing = require("finishing")
local line = require("line")
local locks = require("locks")
local pruning = require("pruning")
local story = require("story")
local call = core.call

-- Why a job cannot complete or sleep. It is then still active, and the caller settles it as an attempt that failed.
local function refusal(settlement, problem, code)
  local tries, optionsJson = unpack(call("HMGET", settlement.source.base .. settlement.id, "atm", "opts"))
  return {problem = problem, code = code, attempt = (tonumber(tries) or 0) + 1, optionsJson = optionsJson or nil}
end

-- Completes the jobs of one source together, and then adds the follow-ups of each.
local function completeAll(source, settlements)
  local accepted, codes = {}, {}
  for index, isHeld in ipairs(locks.areHeld(source, settlements)) do
    local settlement = settlements[index]
    local problem = isHeld and settlement.followUps and adding.prepare(settlement.followUps)
    settlement.reply = problem and refusal(settlement, problem) or isHeld
    if settlement.reply == true then accepted[#accepted + 1] = settlement end
  end
  if #accepted > 0 then codes = finishing.finishAll(source, "completed", accepted) end
  for index, settlement in ipairs(accepted) do
    if codes[index] then
      settlement.reply = refusal(settlement, nil, codes[index])
    else
      local ending = settlement.ending
      if ending then story.addAttempt(source.base .. settlement.id, ending, settlement.finishedAt, 0) end
      if settlement.followUps then adding.addAll(settlement.followUps) end
    end
  end
end

-- Defers a job, with its checkpoint and the follow-ups that it has asked for so far.
local function sleep(settlement)
  local problem = settlement.followUps and adding.prepare(settlement.followUps)
  if problem then return refusal(settlement, problem) end
  call("HSET", settlement.source.base .. settlement.id, "mrCheckpoint", settlement.checkpointJson)
  attempts.apply(settlement, settlement.effects)
  if settlement.followUps then adding.addAll(settlement.followUps) end
  return true
end

-- For any outcome but a completion.
local function settle(source, settlement)
  if not locks.isHeld(source, settlement.id, settlement.token) then return false end
  if settlement.startedAt then call("HSET", source.base .. settlement.id, "processedOn", settlement.startedAt) end
  if settlement.checkpointJson and call("HEXISTS", source.base .. settlement.id, "mrCancelled") == 0 then
    return sleep(settlement)
  end
  attempts.apply(settlement, settlement.effects)
  return true
end

-- Settles in order. A completion has a `value`, and those that follow one another in one source are a run.
local function settleAll(settlements, queue)
  local run, replies = {}, {}
  for index, settlement in ipairs(settlements) do
    local following = settlements[index + 1]
    local runGoesOn = following and following.value and following.source == settlement.source
    local source = events.open(settlement.source)
    settlement.source, settlement.queue = source, queue
    if settlement.value then run[#run + 1] = settlement else settlement.reply = settle(source, settlement) end
    if settlement.value and not runGoesOn then
      completeAll(source, run)
      run = {}
    end
  end
  for index, settlement in ipairs(settlements) do replies[index] = settlement.reply end
  return replies
end

local operations = {}

function operations.settle(args)
  core.runEvenWhenFull()
  local replies = settleAll(args.settlements, args.queue)
  line.restoreOrder()
  for _, name in ipairs(args.queue.sources) do
    local source = events.open(name)
    -- Another host may be waiting for the room that this has made.
    if args.queue.maxActive then events.signal("jobs", name) end
    -- Maintenance prunes exactly. This only keeps a fast queue from outrunning it.
    for state, keep in pairs(args.retention) do
      if call("ZCARD", source[state]) > keep.count + 1000 then pruning.prune(source, state, keep, #replies + 100) end
    end
  end
  return replies
end

return operations
