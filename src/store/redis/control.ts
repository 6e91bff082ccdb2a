import { MillraceError } from "../../model/errors.ts";
import type { ControlStore, Entry, WriteOptions } from "../ports.ts";
import { uniqueId } from "./ids.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

/**
 * Lua for documents. A space is a hash of `version expiresAt json`. One sorted set lists all that expire, so that
 * a space that nobody reads again is emptied too.
 */
export const EXPIRING = `
local expiries = root .. "expiries"
local function spaceKey(space) return root .. "space/" .. space end

local function dropExpired(limit)
  for _, member in ipairs(call("ZRANGEBYSCORE", expiries, 0, now, "LIMIT", 0, limit)) do
    local space, key = unpack(cjson.decode(member))
    call("HDEL", spaceKey(space), key)
    call("ZREM", expiries, member)
  end
end
`;

const ENTRIES = `
local function toEntry(key, stored)
  if not stored then return end
  local _, last, version, expiresAt = string.find(stored, "^(%S+) (%d*) ")
  if (tonumber(expiresAt) or math.huge) > now then return {key = key, version = version, json = string.sub(stored, last + 1)} end
end
local function entryOf(space, key) return toEntry(key, call("HGET", spaceKey(space), key)) end

local function meets(entry, condition)
  return condition == "any" or condition == (entry and "=" .. entry.version or "none")
end
`;

const GET = defineScript<Entry | false>(EXPIRING, ENTRIES, "return entryOf(take(), take())");

const LIST = defineScript<Entry[] | false>(
  EXPIRING,
  ENTRIES,
  `
local stored, entries = call("HGETALL", spaceKey(take())), {}
for index = 1, #stored, 2 do entries[#entries + 1] = toEntry(stored[index], stored[index + 1]) end
return orNil(entries)`,
);

const PUT = defineScript<boolean>(
  EXPIRING,
  ENTRIES,
  `
evenWhenFull()
local space, key, condition, version, ttlMs, json = take(), take(), take(), take(), takeNumber(), take()
if condition ~= "any" and not meets(entryOf(space, key), condition) then return false end
local member = cjson.encode({space, key})
call("HSET", spaceKey(space), key, version .. " " .. (ttlMs and string.format("%.0f", now + ttlMs) or "") .. " " .. json)
if not ttlMs then
  call("ZREM", expiries, member)
else
  call("ZADD", expiries, now + ttlMs, member)
  dropExpired(10)
end
return true`,
);

const DELETE = defineScript<boolean>(
  EXPIRING,
  ENTRIES,
  `
local space, key = take(), take()
local entry = entryOf(space, key)
if not entry or not meets(entry, take()) then return false end
call("HDEL", spaceKey(space), key)
call("ZREM", expiries, cjson.encode({space, key}))
return true`,
);

/** A log is a stream. Its ids are the store's time, held back from ever running backwards. */
const APPEND = defineScript<false>(`
evenWhenFull()
local log, keep = root .. "log/" .. take(), take()
local last = call("XREVRANGE", log, "+", "-", "COUNT", 1)[1]
local at, serial = now, 0
if last then
  local lastAt, lastSerial = string.match(last[1], "(%d+)-(%d+)")
  if tonumber(lastAt) >= now then at, serial = lastAt, lastSerial + 1 end
end
while hasMore() do
  call("XADD", log, at .. "-" .. serial, "json", take())
  serial = serial + 1
end
call("XTRIM", log, "MAXLEN", math.max(keep, 1))`);

const READ = defineScript<[cursor: string, fields: [name: string, json: string]][] | false>(
  `return orNil(call(take(), root .. "log/" .. take(), take(), take(), "COUNT", take()))`,
);

export function createControlStore(session: Session): ControlStore {
  return {
    get: async (space, key) => (await session.read(GET, [space, key])) || undefined,

    async list(space) {
      const entries = (await session.read(LIST, [space])) || [];
      return entries.sort((a, b) => (a.key < b.key ? -1 : 1));
    },

    async put(space, key, json, options = {}) {
      // Not a counter: after a failover, a counter could give out a version for the second time.
      const version = uniqueId(session.nowMs());
      const ttlMs = options.ttlMs === undefined ? "" : Math.max(Math.ceil(options.ttlMs), 0);
      return (await session.write(PUT, [space, key, conditionOf(options), version, ttlMs, json])) ? version : undefined;
    },

    delete: (space, key, options = {}) => session.write(DELETE, [space, key, conditionOf(options)]),

    async append(log, jsons, keep) {
      if (jsons.length > 0) await session.write(APPEND, [log, keep, ...jsons]);
    },

    async read(log, { limit, cursor, sinceMs = 0, newestFirst = false }) {
      if (cursor !== undefined && !/^[1-9]\d{0,14}-\d{1,15}$/.test(cursor)) {
        throw new MillraceError("invalid", "the cursor is not one that this store gave out", { field: "cursor" });
      }
      if (limit < 1) return [];
      const since = Math.max(Math.ceil(sinceMs), 0);
      const range = newestFirst
        ? ["XREVRANGE", log, cursor ? `(${cursor}` : "+", since]
        : ["XRANGE", log, cursor && Number.parseInt(cursor, 10) >= since ? `(${cursor}` : since, "+"];
      const entries = (await session.read(READ, [...range, limit])) || [];
      return entries.map(([id, [, json]]) => ({ cursor: id, atMs: Number.parseInt(id, 10), json }));
    },
  };
}

function conditionOf({ ifVersion }: WriteOptions): string {
  return ifVersion === undefined ? "any" : ifVersion === null ? "none" : `=${ifVersion}`;
}
