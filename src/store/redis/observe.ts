import { OLDEST_SAMPLE, type QueueSnapshot } from "../../model/observation.ts";
import type { QueueConfig } from "../../model/queue.ts";
import { inBatches, queueArguments } from "./arguments.ts";
import type { Followers } from "./follower.ts";
import { GATES } from "./lua/gates.ts";
import { CHANGES, SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

type Counts = [delayed: number, waiting: number, active: number, completed: number, failed: number];

interface Seen {
  sources: [name: string, paused: boolean, added: number, arrivals: number, ...Counts][];
  startable: number;
  heldBy?: QueueSnapshot["heldBy"];
  /** When each of the oldest became ready, and what to look up for those that have no time noted on them. */
  oldest?: (
    | [readyAt: number]
    | [readyAt: number, source: string, storedId: string, notBefore: number, isDue: boolean]
  )[];
}

const OBSERVE = defineScript<[nowMs: number, queues: Seen[]]>(
  SOURCE,
  CHANGES,
  GATES,
  `
local SAMPLE, BANDS = ${OLDEST_SAMPLE}, 32

-- A lane gives jobs in the order they became ready: the plain list, the due jobs, or one priority.
local function advance(lane)
  local q = lane.q
  lane.at = lane.at + lane.step
  if not lane.page[lane.at] and lane.fetch then lane.page, lane.at = lane.fetch(), 1 end
  lane.id = lane.page[lane.at]
  if not lane.id then return end
  local job = call("HMGET", q.base .. lane.id, "mrReadyAt", "processedOn")
  local stamp = tonumber(job[1])
  -- Another library's worker has run the job since.
  if stamp and not opened[q] and stamp < (tonumber(job[2]) or 0) then stamp = nil end
  local dueAt = lane.step == 2 and math.floor(lane.page[lane.at + 1] / DELAY_SCALE)
  lane.isUnsure = not stamp and not opened[q]
  lane.readyAt = math.max(stamp or dueAt or estimateReadyAt(q, q.base .. lane.id), q.resumedAt, q.holdUntil)
end

local function addLanes(lanes, q, count)
  local function add(page, at, step, fetch)
    local lane = {q = q, page = page, at = at, step = step, fetch = fetch}
    advance(lane)
    if lane.id then lanes[#lanes + 1] = lane end
  end
  local plain = call("LRANGE", q.wait, -count, -1)
  add(plain, #plain + 1, -1)
  add(call("ZRANGEBYSCORE", q.delayed, 0, lastDueScore, "WITHSCORES", "LIMIT", 0, count), -1, 2)

  -- The most and the least urgent priorities in use: the oldest job is where claims are made, or where none reach.
  local low, high = 0, math.huge
  for turn = 1, 2 * BANDS do
    local min, max = low * PRIORITY_SCALE, high == math.huge and "+inf" or high * PRIORITY_SCALE - 1
    local edge = turn % 2 == 1 and call("ZRANGEBYSCORE", q.prioritized, min, max, "WITHSCORES", "LIMIT", 0, 1)
      or call("ZREVRANGEBYSCORE", q.prioritized, max, min, "WITHSCORES", "LIMIT", 0, 1)
    if not edge[2] then break end
    local priority, offset = math.floor(edge[2] / PRIORITY_SCALE), -16
    if turn % 2 == 1 then low = priority + 1 else high = priority end
    add({}, 0, 1, function()
      offset = offset + 16
      return call("ZRANGEBYSCORE", q.prioritized, priority * PRIORITY_SCALE, (priority + 1) * PRIORITY_SCALE - 1, "LIMIT", offset, 16)
    end)
  end
end

local function oldestOf(queue, lanes, count)
  local oldest, given = {}, {}
  while #oldest < count do
    local best
    for _, lane in ipairs(lanes) do
      if lane.id and (given[lane.q] or 0) < lane.q.startable and (not best or lane.readyAt < best.readyAt) then best = lane end
    end
    if not best then break end
    local q, slotAt = best.q, slotFreeAt(queue, #oldest + 1)
    local entry = {math.max(best.readyAt, slotAt)}
    if best.isUnsure then entry = {entry[1], q.name, best.id, math.max(q.resumedAt, q.holdUntil, slotAt), best.step == 2} end
    oldest[#oldest + 1], given[q] = entry, (given[q] or 0) + 1
    advance(best)
  end
  return orNil(oldest)
end

-- Scheduled jobs, those of them that are due, waiting ones, and active ones.
local function countOpenJobs(q)
  if isIdle(q) then return 0, 0, 0, 0 end
  local due = call("ZCOUNT", q.delayed, 0, lastDueScore)
  local waiting = call("LLEN", q.wait) + call("ZCARD", q.prioritized) + due + (q.isPaused and call("LLEN", q.paused) or 0)
  return call("ZCARD", q.delayed), due, waiting, call("LLEN", q.active)
end

local function observe(queue, mayWrite)
  local seen = {sources = {}, startable = 0}
  for index, q in ipairs(queue) do
    local scheduled, due, waiting, active = countOpenJobs(q)
    local delayed = scheduled - due + call("ZCARD", q["waiting-children"])
    if mayWrite and waiting > 0 then
      evenWhenFull()
      open(q.name)
    end
    local added = tonumber(call("GET", q.base .. "id")) or 0
    seen.sources[index] = {q.name, q.isPaused, added, added + q.requeued - delayed,
      delayed, waiting, active, call("ZCARD", q.completed), call("ZCARD", q.failed)}
    q.startable = 0
    if waiting > 0 and not q.isPaused then
      local room, reason = sourceRoom(q)
      if room < waiting then seen.heldBy = reason end
      q.startable = math.min(room, waiting)
      seen.startable = seen.startable + q.startable
    end
  end
  if seen.startable == 0 then return seen end

  local byRate, byActive = rateRoom(queue), activeRoom(queue)
  if byRate < seen.startable then seen.startable, seen.heldBy = byRate, "rate-limit" end
  if byActive < seen.startable then seen.startable, seen.heldBy = byActive, "max-active" end
  local lanes, count = {}, math.min(seen.startable, SAMPLE)
  for _, q in ipairs(queue) do
    if count > 0 and q.startable > 0 then addLanes(lanes, q, count) end
  end
  seen.oldest = oldestOf(queue, lanes, count)
  return seen
end`,
  `
local all = {}
while hasMore() do
  local mayWrite = take() == "1"
  all[#all + 1] = observe(takeQueue(sourceOf), mayWrite)
end
return {now, all}`,
);

/** Takes snapshots. Where it may not write ready times on to the jobs, it keeps them in memory instead. */
export class Observer {
  readonly #session: Session;
  readonly #followers: Followers;
  readonly #arrivals = new Map<string, { added: number; arrivals: number }>();
  /** When each source was last seen with nothing waiting. No estimate may be earlier. */
  readonly #emptyAtMs = new Map<string, number>();

  constructor(session: Session, followers: Followers) {
    this.#session = session;
    this.#followers = followers;
  }

  async observe(queues: readonly QueueConfig[]): Promise<QueueSnapshot[]> {
    const { readOnly } = this.#session.options;
    const toArguments = (queue: QueueConfig) => [Number(!readOnly && !queue.observe), ...queueArguments(queue)];
    const batches = inBatches(queues).map(async (batch) => {
      const [nowMs, all] = await this.#session.read(OBSERVE, batch.flatMap(toArguments));
      const unsure = all.flatMap((seen) => seen.oldest?.flatMap((entry) => entry[1] ?? []) ?? []);
      await this.#followers.catchUp([...new Set(unsure)]);
      return all.map((seen) => this.#toSnapshot(seen, nowMs));
    });
    return (await Promise.all(batches)).flat();
  }

  #toSnapshot({ sources, startable, heldBy, oldest = [] }: Seen, nowMs: number): QueueSnapshot {
    for (const [name, , , , , waiting] of sources) if (waiting === 0) this.#emptyAtMs.set(name, nowMs);
    const waitsSeconds = oldest.map((entry) => Math.max(nowMs - this.#readyAt(entry), 0) / 1000);
    return {
      sources: Object.fromEntries(
        sources.map(([name, paused, , , delayed, waiting, active, completed, failed]) => [
          name,
          { paused, jobs: { delayed, waiting, active, completed, failed } },
        ]),
      ),
      paused: sources.every(([, paused]) => paused),
      startable,
      oldestWaitsSeconds: waitsSeconds.sort((a, b) => b - a),
      ...(heldBy && { heldBy }),
      arrivals: sources.reduce((sum, [name, , added, arrivals]) => sum + this.#neverLess(name, added, arrivals), 0),
    };
  }

  #readyAt(entry: NonNullable<Seen["oldest"]>[number]): number {
    if (entry.length === 1) return entry[0];
    const [givenMs, source, storedId, notBeforeMs, isDue] = entry;
    const follower = this.#followers.of(source);
    const readyAtMs = isDue ? Math.max(givenMs, follower.readyAt(storedId, 0)) : follower.readyAt(storedId, givenMs);
    return Math.max(readyAtMs, notBeforeMs, this.#emptyAtMs.get(source) ?? 0);
  }

  /** Another library's worker that puts a job off lowers the sum for a while. Only an emptied Redis starts it anew. */
  #neverLess(source: string, added: number, arrivals: number): number {
    const last = this.#arrivals.get(source);
    const highest = last && added >= last.added ? Math.max(last.arrivals, arrivals) : arrivals;
    this.#arrivals.set(source, { added, arrivals: highest });
    return highest;
  }
}
