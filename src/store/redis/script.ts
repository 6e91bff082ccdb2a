import { createHash } from "node:crypto";

/** Lua that the session runs. `Reply` is what its body returns, after a trip through JSON. */
export interface Script<Reply> {
  readonly source: string;
  readonly sha: string;
  /** Gives `[now, reply]`, or `[now]` when the script came too late to run. */
  parse(text: string): [nowMs: number] | [nowMs: number, reply: Reply];
}

/**
 * Every script starts with the time, and refuses to run once its caller has given up, as after a freeze.
 * KEYS[1] is the root of millrace's own keys, which also routes the call on Redis Cluster.
 */
const PRELUDE = `
local call = redis.call
local root, prefix = KEYS[1], ARGV[1]
local time = call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if now > tonumber(ARGV[2]) then return cjson.encode({now}) end

-- Redis is slow to turn a Lua number into text, so what is sent for each job is text already.
local function text(number) return string.format("%d", number) end
local nowText = text(now)

local taken = 2
local function take()
  taken = taken + 1
  return ARGV[taken]
end
local function takeNumber() return tonumber(take()) end
local function hasMore() return taken < #ARGV end

-- cjson cannot tell an empty list from an empty object.
local function orNil(list) return #list > 0 and list or nil end

-- A full Redis lets a script go on once it has written. Work that drains a queue starts with this write of nothing.
local function evenWhenFull() call("DEL", root) end
`;

/** The last part is the body; those before it define what it uses. */
export function defineScript<Reply>(...parts: string[]): Script<Reply> {
  const body = `local function main()\n${parts.at(-1)}\nend\nreturn cjson.encode({now, main() or false})`;
  const source = [PRELUDE, ...parts.slice(0, -1), body].join("\n");
  return { source, sha: createHash("sha1").update(source).digest("hex"), parse: JSON.parse };
}
