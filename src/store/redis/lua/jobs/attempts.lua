-- Ends attempts. An `attempt` is `{source, id, token, finishedAt, queue}`. The token "0" stands for a job with no lock,
-- and `queue`, which may be absent, is `{maxStalls, rate}`.
local core = require("core")
local events = require("events")
local finishing = require("finishing")
local keys = require("keys")
local limits = require("limits")
local line = require("line")
local sources = require("sources")
local story = require("story")
local ties = require("ties")
local moveToDelayed = require("bullmq.moveToDelayed")
local retryJob = require("bullmq.retryJob")
local call, now = core.call, core.now

local attempts = {}

local function storeStalls(attempt, stalls)
  if stalls == 0 or not attempt.queue then return end
  call("HSET", attempt.source.base .. attempt.id, "stc", math.min(stalls, attempt.queue.maxStalls))
end

-- Fails the job for good, and counts a try.
function attempts.fail(attempt, message)
  finishing.finishAll(attempt.source, "failed", {{id = attempt.id, value = message, finishedAt = attempt.finishedAt}})
end

-- BullMQ keeps a list of stack traces, and the last one belongs to `failedReason`.
local function keepError(jobKey, failure)
  local tracesJson, optionsJson = unpack(call("HMGET", jobKey, "stacktrace", "opts"))
  local traces = core.decodeTable(tracesJson)
  if failure.stack or (traces[#traces] or "") ~= "" then traces[#traces + 1] = failure.stack or "" end
  local limit = math.max(tonumber(sources.optionsOf(optionsJson).stackTraceLimit) or 10, 0)
  while #traces > limit do table.remove(traces, 1) end
  call("HSET", jobKey, "failedReason", failure.message, "stacktrace", #traces > 0 and cjson.encode(traces) or "[]")
end

-- Has the job run again, after its delay or from the back of the line.
local function requeue(attempt, effect, key)
  local source, id, dueAt = attempt.source, attempt.id, now + effect.delayMs
  local jobKey = source.base .. id
  if effect.keepsPlace then
    call("ZADD", source.passedKey, dueAt, id)
    call("PEXPIRE", source.passedKey, effect.delayMs + 86400000)
  else
    call("HSET", jobKey, "mrReadyAt", dueAt)
    call("HDEL", jobKey, "mrPlace")
    call("HINCRBY", source.notesKey, "requeued", 1)
  end
  if effect.delayMs > 0 then
    if key then keys.leave(source, key, id) end
    moveToDelayed(source, {id = id, jobKey = jobKey, token = attempt.token, now = now, delayMs = effect.delayMs})
    return
  end
  line.promoteDue(source)
  if key then
    call("HINCRBY", jobKey, "atm", 1)
    keys.giveBack(source, id, false)
  else
    retryJob(source, {id = id, jobKey = jobKey, token = attempt.token, now = now, push = sources.pushFor(jobKey)})
  end
end

-- Ends an attempt that did not complete. `effects` is `{plain, ifCancelled, ending}`: two `Effect`s of rules.ts, and
-- what the story says of it, if anything. Call `line.restoreOrder` after the last.
function attempts.apply(attempt, effects)
  local source, id = attempt.source, attempt.id
  local jobKey = source.base .. id
  local isCancelled, stalls, starts, tiesJson = unpack(call("HMGET", jobKey, "mrCancelled", "stc", "ats", "mrTies"))
  local key = tiesJson and ties.decode(tiesJson).key
  local effect = isCancelled and effects.ifCancelled or effects.plain

  if effects.ending then story.addAttempt(jobKey, effects.ending, attempt.finishedAt, 1) end
  if effect.error then keepError(jobKey, effect.error) end
  storeStalls(attempt, (tonumber(stalls) or 0) + (effect.countsStall and 1 or 0))
  if effect.countsStall then call("XADD", source.events, "*", "event", "stalled", "jobId", id) end
  if effect.holdMs > 0 then events.note(source, "holdUntil", math.max(source.holdUntil, now + effect.holdMs)) end
  if effect.refundsRate then
    limits.refundStart(attempt.queue.rate, source, attempt.token)
    if key then keys.refundClaim(source, key, attempt.token) end
    call("HSET", jobKey, "ats", math.max((tonumber(starts) or 0) - 1, 0))
    call("HDEL", jobKey, "mrLease")
  end
  -- Observing takes a start time on a waiting job to mean that another library's worker has run it.
  if effect.refundsRate or effect.keepsPlace then call("HDEL", jobKey, "processedOn") end

  if effect.keepsPlace and effect.delayMs == 0 then
    if key then return keys.giveBack(source, id, true) end
    return line.giveBack(source, id, attempt.token)
  end
  -- Each of the steps below counts a try.
  if not effect.usesTry then call("HINCRBY", jobKey, "atm", -1) end
  if effect.state == "failed" then return attempts.fail(attempt, effect.error.message) end
  requeue(attempt, effect, key)
end

return attempts
