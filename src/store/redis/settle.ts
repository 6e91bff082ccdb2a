import type { PlainError } from "../../model/errors.ts";
import type { QueueConfig } from "../../model/queue.ts";
import type { Outcome, Settlement } from "../ports.ts";
import { appendJobs, leaseArguments, queueArguments, retentionArguments } from "./arguments.ts";
import { bullmq } from "./lua/bullmq.ts";
import { GATES } from "./lua/gates.ts";
import { ADDING, FINISHING, HOLDING, PROMOTING, PRUNING, RETURNING } from "./lua/moves.ts";
import { CHANGES, SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

/** A job's completion and its follow-ups are one script, which Redis runs, logs and replicates as a whole. */
const SETTLE = defineScript<boolean[]>(
  SOURCE,
  CHANGES,
  GATES,
  PROMOTING,
  ADDING,
  HOLDING,
  FINISHING,
  RETURNING,
  PRUNING,
  bullmq("moveToDelayed"),
  `
local function takeOptional()
  local value = take()
  return value ~= "" and value or nil
end

-- BullMQ keeps a list of stack traces, one for each failed attempt.
local function keepError(q, id, message, stackJson)
  local job = call("HMGET", q.base .. id, "stacktrace", "opts")
  local traces = decodeTable(job[1])
  local ok, stack = pcall(cjson.decode, stackJson)
  traces[#traces + 1] = ok and stack or ""
  local limit = math.max(tonumber(optionsOf(job[2]).stackTraceLimit) or 10, 0)
  while #traces > limit do table.remove(traces, 1) end
  call("HSET", q.base .. id, "failedReason", message, "stacktrace", #traces > 0 and cjson.encode(traces) or "[]")
end

local function postpone(q, id, token, delayMs, usesTry)
  local jobKey = q.base .. id
  bull.moveToDelayed(q, {q.base, now, id, token, delayMs, usesTry and "0" or "1", "", "0"}, jobKey)
  call("HSET", jobKey, "mrReadyAt", now + delayMs)
  call("HDEL", jobKey, "mrPlace")
  call("HINCRBY", q.notes, "requeued", 1)
end

local function settle(queue, s)
  local q, id, token, kind = s.q, s.id, s.token, s.kind
  if s.startedAt then call("HSET", q.base .. id, "processedOn", s.startedAt) end
  if kind == "completed" then
    if s.problem or finish(q, id, token, kind, s.text, s.finishedAt) < 0 then
      finish(q, id, token, "failed", s.problem or "the job has children that are pending or have failed", s.finishedAt)
    else
      for _, job in ipairs(s.followUps) do addJob(job) end
    end
    return
  end

  if s.stackJson ~= "" then keepError(q, id, s.text, s.stackJson) end
  if kind == "stalled" or kind == "failed-stalled" then countStall(q, id) end
  if kind == "holding" and now + s.delayMs > q.holdUntil then note(q, "holdUntil", now + s.delayMs) end
  local neverRan = (kind == "released" or kind == "failed-unrun") and not s.startedAt
  if neverRan and queue.rateMax then call("ZREM", queue.starts, token .. ":" .. q.name) end

  local isFinal = string.sub(kind, 1, 6) == "failed"
  local isCancelled = not isFinal and call("HEXISTS", q.base .. id, "mrCancelled") == 1
  if isCancelled then call("HDEL", q.base .. id, "stacktrace") end
  local message = isCancelled and "cancelled" or s.text
  if kind == "failed" or (isCancelled and kind == "retry") then
    finish(q, id, token, "failed", message, s.finishedAt)
  elseif isFinal or isCancelled then
    failUntried(q, id, token, message, s.finishedAt)
  elseif kind == "released" or kind == "stalled" then
    giveBack(q, id, token)
  else
    postpone(q, id, token, s.delayMs, kind == "retry")
  end
end`,
  `
evenWhenFull()
local queue = takeQueue(open)
local keep = {completed = {takeNumber(), takeNumber()}, failed = {takeNumber(), takeNumber()}}
local settlements, accepted = {}, {}
while hasMore() do
  local s = {q = open(take()), id = take(), token = take(), kind = take(), startedAt = takeOptional(), finishedAt = takeOptional(), text = take()}
  if s.kind == "completed" then s.followUps, s.problem = takeJobs() else s.stackJson, s.delayMs = take(), takeNumber() end
  settlements[#settlements + 1] = s
end
for index, s in ipairs(settlements) do
  accepted[index] = holds(s.q, s.id, s.token)
  if accepted[index] then settle(queue, s) end
end
restoreOrder()
for _, q in ipairs(queue) do
  -- Another host may be waiting for the room that this has made.
  if queue.maxActive then signal(q, "jobs") end
  -- Maintenance prunes exactly; this keeps a fast queue from outrunning it.
  for state, rule in pairs(keep) do
    if call("ZCARD", q[state]) > rule[1] + 1000 then prune(q, state, rule[1], rule[2], #settlements + 100) end
  end
end
closeAll()
return accepted`,
);

export async function settle(session: Session, queue: QueueConfig, settlements: readonly Settlement[]) {
  if (settlements.length === 0) return [];
  const args = [...queueArguments(queue), ...retentionArguments(queue)];
  const nowMs = session.nowMs();
  for (const { lease, outcome, startedAtMs, finishedAtMs } of settlements) {
    args.push(...leaseArguments(lease), kindOf(outcome), wholeMs(startedAtMs), wholeMs(finishedAtMs));
    if (outcome.kind === "completed") {
      args.push(outcome.resultJson);
      appendJobs(args, outcome.followUps, nowMs);
    } else {
      args.push(...errorArguments("error" in outcome ? outcome.error : undefined));
      args.push("delayMs" in outcome ? Math.max(Math.ceil(outcome.delayMs), 0) || 0 : 0);
    }
  }
  return session.write(SETTLE, args);
}

function kindOf(outcome: Outcome): string {
  if (outcome.kind === "failed" && outcome.cause) return `failed-${outcome.cause}`;
  return outcome.kind === "deferred" && outcome.holdQueue ? "holding" : outcome.kind;
}

function wholeMs(timeMs: number | undefined): number | "" {
  return timeMs === undefined ? "" : Math.round(timeMs);
}

function errorArguments(error: PlainError | undefined): [message: string, stackJson: string] {
  return error ? [error.message, JSON.stringify(error.stack?.toWellFormed() ?? "")] : ["", ""];
}
