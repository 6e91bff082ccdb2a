import { Buffer } from "node:buffer";
import { MillraceError } from "../../model/errors.ts";
import type { JobState } from "../../model/job.ts";
import type { JobFilter, JobPage } from "../ports.ts";
import { parseOr } from "./job-options.ts";
import { SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";
import { getStored } from "./view.ts";

/** BullMQ's lists and sorted sets, in the order they are read. `due` is the part of `delayed` whose time has come. */
const LANES: Record<JobState, string[]> = {
  active: ["active"],
  waiting: ["wait", "paused", "due", "prioritized"],
  delayed: ["delayed", "waiting-children"],
  failed: ["failed"],
  completed: ["completed"],
};
/** How many jobs a filter may pass over for one page. */
const MAX_SCANNED = 1000;

/** A mark is a score, or how far from the front of a list. */
type Position = [lane: string, mark: string, storedId: string];
type Row = [storedId: string, mark: string, name: string, error: string];

const SCAN = defineScript<Row[] | false>(
  SOURCE,
  `
local function fromList(key, count, mark, id)
  local offset = 0
  if mark then
    -- The job moves forward as others are claimed. If it is gone, so is most that stood before it.
    local index = call("LPOS", key, id, "RANK", -1, "MAXLEN", mark + 10000)
    offset = index and call("LLEN", key) - 1 - index or 0
  end
  local ids, rows = call("LRANGE", key, -offset - count, -offset - 1), {}
  for index = 1, #ids do rows[index] = {ids[#ids + 1 - index], tostring(offset + index - 1)} end
  return rows
end

-- Lua's own comparison follows the server's locale; a sorted set's does not.
local function precedes(a, b)
  for index = 1, math.min(#a, #b) do
    if a:byte(index) ~= b:byte(index) then return a:byte(index) < b:byte(index) end
  end
  return #a < #b
end

-- How many members stand before this score and id, whether or not it is still there.
local function countBefore(key, score, id)
  local low, high = call("ZCOUNT", key, "-inf", "(" .. score), call("ZCOUNT", key, "-inf", score)
  while low < high do
    local middle = math.floor((low + high) / 2)
    if precedes(call("ZRANGE", key, middle, middle)[1], id) then low = middle + 1 else high = middle end
  end
  return low
end

local function fromSet(key, count, mark, id, min, max, newestFirst)
  local first, last = call("ZCOUNT", key, "-inf", min), call("ZCOUNT", key, "-inf", max) - 1
  if newestFirst then
    if mark then last = math.min(last, countBefore(key, mark, id .. "\\0") - 1) end
    first = math.max(first, last - count + 1)
  else
    if mark then first = math.max(first, countBefore(key, mark, id)) end
    last = math.min(last, first + count - 1)
  end
  local members, rows = first <= last and call("ZRANGE", key, first, last, "WITHSCORES") or {}, {}
  for index = 1, #members / 2 do
    local at = newestFirst and #members + 1 - 2 * index or 2 * index - 1
    rows[index] = {members[at], members[at + 1]}
  end
  return rows
end`,
  `
local q, lane, count, mark, id, since, before = sourceOf(take()), take(), takeNumber(), take(), take(), take(), take()
local wantsError = take() == "1"
if mark == "" then mark = nil end
local rows
if lane == "active" or lane == "wait" or lane == "paused" then rows = fromList(q[lane], count, mark, id)
elseif lane == "due" then rows = fromSet(q.delayed, count, mark, id, "-inf", lastDueScore)
elseif lane == "delayed" then rows = fromSet(q.delayed, count, mark, id, lastDueScore, "+inf")
else rows = fromSet(q[lane], count, mark, id, since, before, lane == "completed" or lane == "failed") end
for _, row in ipairs(rows) do
  local job = call("HMGET", q.base .. row[1], "name", "failedReason")
  row[3], row[4] = job[1] or "", wantsError and lane ~= "completed" and job[2] or ""
end
return orNil(rows)`,
);

/** A cursor names the next job to look at, not the last one given, which the caller may be about to retry or remove. */
export async function list(
  session: Session,
  source: string,
  filter: JobFilter,
  page: { limit: number; cursor?: string },
): Promise<JobPage> {
  const lanes = lanesFor(filter);
  const start = page.cursor === undefined ? undefined : parseCursor(page.cursor, lanes);
  const error = filter.error?.toLowerCase();
  const bounds = [filter.sinceMs === undefined ? "-inf" : `(${filter.sinceMs}`, filter.untilMs ?? "+inf"];
  const ids: string[] = [];
  let budget = filter.name === undefined && !error ? page.limit : Math.max(page.limit, MAX_SCANNED);
  let next: Position | undefined;
  for (const lane of lanes.slice(start ? lanes.indexOf(start[0]) : 0)) {
    const from = start?.[0] === lane ? start.slice(1) : ["", ""];
    const rows = await session.read(SCAN, [source, lane, budget + 1, ...from, ...bounds, Number(Boolean(error))]);
    for (const [id, mark, name, message] of rows || []) {
      if (budget-- === 0 || ids.length === page.limit) next = [lane, mark, id];
      if (next) break;
      if ((filter.name ?? name) === name && (!error || message.toLowerCase().includes(error))) ids.push(id);
    }
    if (next) break;
  }
  const jobs = (await getStored(session, source, ids)).filter((job) => job.state === (filter.state ?? job.state));
  return next ? { jobs, nextCursor: Buffer.from(JSON.stringify(next)).toString("base64url") } : { jobs };
}

function lanesFor({ state, sinceMs, untilMs }: JobFilter): string[] {
  const lanes = state ? LANES[state] : Object.values(LANES).flat();
  if (sinceMs === undefined && untilMs === undefined) return lanes;
  return lanes.filter((lane) => lane === "completed" || lane === "failed");
}

function parseCursor(cursor: string, lanes: string[]): Position {
  const parsed = parseOr<unknown>(Buffer.from(cursor, "base64url").toString(), []);
  const [lane, mark, id]: unknown[] = Array.isArray(parsed) ? parsed : [];
  const isMark = typeof mark === "string" && /^\d{1,18}(\.\d+)?(e\+\d\d)?$/.test(mark);
  if (typeof lane === "string" && lanes.includes(lane) && isMark && typeof id === "string") return [lane, mark, id];
  throw new MillraceError("invalid", "the cursor is not one that this store gave out", { field: "cursor" });
}
