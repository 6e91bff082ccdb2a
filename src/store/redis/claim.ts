import type { QueueConfig } from "../../model/queue.ts";
import type { Claim, ClaimedJob } from "../ports.ts";
import { queueArguments, toMs } from "./arguments.ts";
import { decodeId, uniqueId } from "./ids.ts";
import { backoffMs, parseOr, type StoredOptions } from "./job-options.ts";
import { bullmq } from "./lua/bullmq.ts";
import { GATES } from "./lua/gates.ts";
import { FINISHING, PROMOTING } from "./lua/moves.ts";
import { CHANGES, SOURCE } from "./lua/source.ts";
import { type Occurrence, scheduleNext } from "./schedulers.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

/** A job's hash, under BullMQ's names, and what the script adds. */
interface Taken {
  source: string;
  id: string;
  token: string;
  readyAt: number;
  enqueuedAt: number;
  name?: string;
  data?: string;
  opts?: string;
  priority?: string;
  /** Attempts made, and stalls. */
  atm?: string;
  stc?: string;
  /** The job scheduler's id. */
  rjk?: string;
  mrCheckpoint?: string;
}

const CLAIM = defineScript<{ jobs?: Taken[]; againInMs?: number }>(
  SOURCE,
  CHANGES,
  GATES,
  PROMOTING,
  FINISHING,
  bullmq("moveToActive"),
  `
-- The id of the job that BullMQ will give next, and its score if it has a priority.
local function peek(q)
  local id = call("LINDEX", q.wait, -1)
  while id and string.sub(id, 1, 2) == "0:" do
    -- A marker that an older producer left, not a job.
    call("RPOP", q.wait)
    id = call("LINDEX", q.wait, -1)
  end
  if id then return id end
  return unpack(call("ZRANGE", q.prioritized, 0, 0, "WITHSCORES"))
end

local function lease(q, id, token, leaseMs)
  local reply = bull.moveToActive(q, {q.base, now, cmsgpack.pack({token = token, lockDuration = leaseMs})})
  local fields = reply[1]
  if fields == 0 then return end
  local job = {source = q.name, id = id, token = token}
  for index = 1, #fields, 2 do job[fields[index]] = fields[index + 1] end
  return job
end

local function addChildren(job, jobKey)
  if call("EXISTS", jobKey .. ":processed", jobKey .. ":failed") == 0 then return end
  job.childResults = orNil(call("HGETALL", jobKey .. ":processed"))
  job.childFailures = orNil(call("HGETALL", jobKey .. ":failed"))
end`,
  `
evenWhenFull()
local queue, count, leaseMs, claimId = takeQueue(open), takeNumber(), takeNumber(), take()
local byActive, byRate = activeRoom(queue), rateRoom(queue)
local wanted = math.min(count, byActive, byRate)
local jobs, bytes, dropped, againInMs = {}, 0, 0, math.huge

for _, q in ipairs(queue) do
  promoteDue(q)
  if not q.isPaused then
    local room, _, waitMs = sourceRoom(q)
    local id, score = peek(q)
    local place
    while id and room > 0 and #jobs < wanted and bytes < 16777216 and dropped < 1000 do
      local job = lease(q, id, claimId .. ":" .. id, leaseMs)
      if not job then room = 0 break end
      local jobKey = q.base .. id
      if job.defa or not job.timestamp then
        -- A child's failure has doomed it, or its data is gone.
        finish(q, id, job.token, "failed", job.defa or "the job's data is missing from Redis")
        dropped = dropped + 1
      else
        local readyAt = tonumber(job.mrReadyAt) or estimateReadyAt(q, jobKey)
        job.readyAt = math.min(math.max(readyAt, q.resumedAt, q.holdUntil, slotFreeAt(queue, 1)), now)
        job.enqueuedAt = math.min(tonumber(job.timestamp) or now, job.readyAt)
        place = place and place + 1 or call("HINCRBY", q.notes, "places", wanted) - wanted
        call("HSET", jobKey, "mrReadyAt", job.readyAt, "mrPlace", score or job.mrPlace or place, "mrLease", job.ats .. " " .. job.token)
        if queue.rateMax then call("ZADD", queue.starts, now, job.token .. ":" .. q.name) end
        if not string.find(job.opts or "", '"millrace":', 1, true) then addChildren(job, jobKey) end
        job.mrReadyAt, job.mrPlace, job.mrLease, job.processedOn = nil, nil, nil, nil
        jobs[#jobs + 1], bytes, room = job, bytes + #(job.data or ""), room - 1
      end
      id, score = peek(q)
    end

    local dueScore = not id and call("ZRANGE", q.delayed, 0, 0, "WITHSCORES")[2]
    if (id or dueScore) and #jobs < byActive then
      local dueInMs = dueScore and math.floor(dueScore / DELAY_SCALE) - now or 0
      againInMs = math.min(againInMs, math.max(dueInMs, room == 0 and (waitMs or 100) or 0, 0))
    end
  end
end

if queue.rateMax then
  againInMs = math.max(againInMs, slotFreeAt(queue, 1) - now)
  if #jobs > 0 then
    -- Twice the limit, so that starts which are handed back uncover those before them.
    call("ZREMRANGEBYRANK", queue.starts, 0, -2 * queue.rateMax - 1)
    call("PEXPIRE", queue.starts, queue.rateMs + 86400000)
  end
end
closeAll()
return {jobs = orNil(jobs), againInMs = againInMs < math.huge and againInMs or nil}`,
);

/** Keeps one call to a few dozen milliseconds of Redis's time. */
const MAX_JOBS = 1000;

export async function claim(session: Session, queue: QueueConfig, count: number): Promise<Claim> {
  const args = queueArguments(queue);
  args.push(Math.min(count, MAX_JOBS), toMs(queue.jobs.leaseSeconds), uniqueId(session.nowMs()));
  const { jobs: taken = [], againInMs } = await session.write(CLAIM, args);
  const occurrences = taken.flatMap(({ source, id, rjk, opts = "" }): Occurrence[] =>
    rjk ? [{ source, storedId: id, schedulerId: rjk, optionsJson: opts }] : [],
  );
  if (occurrences.length > 0) await Promise.all(occurrences.map((each) => scheduleNext(session, each)));
  const jobs = taken.map((job) => toClaimedJob(job, session.address.prefix));
  return againInMs === undefined ? { jobs } : { jobs, againInMs };
}

function toClaimedJob(taken: Taken, prefix: string): ClaimedJob {
  const { source, token, data, mrCheckpoint, readyAt, enqueuedAt, ...stored } = taken;
  const options = parseOr<StoredOptions>(stored.opts, {});
  const job: ClaimedJob = {
    queue: source,
    id: decodeId(stored.id),
    token,
    name: stored.name ?? "",
    dataJson: data || "{}",
    attempt: Number(stored.atm ?? 0) + 1,
    stalls: Number(stored.stc ?? 0),
    enqueuedAtMs: enqueuedAt,
    readyAtMs: readyAt,
    ...options.millrace,
  };
  if (mrCheckpoint !== undefined) job.checkpointJson = mrCheckpoint;
  if (Number(stored.priority) > 0) job.priority = Number(stored.priority);
  if (options.attempts) job.tries = options.attempts;
  if (options.millrace) return job;
  // As under a BullMQ worker, a job that asks for no attempts has one.
  job.tries ??= 1;
  job.retryDelayMs = backoffMs(options, job.attempt);
  job.foreignJson = JSON.stringify({ ...stored, prefix });
  return job;
}
