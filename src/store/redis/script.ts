import { createHash } from "node:crypto";
import { bullmqModule } from "./lua/bullmq.ts";
import core from "./lua/core.lua" with { type: "text" };
import documents from "./lua/documents.lua" with { type: "text" };
import events from "./lua/events.lua" with { type: "text" };
import adding from "./lua/jobs/adding.lua" with { type: "text" };
import attempts from "./lua/jobs/attempts.lua" with { type: "text" };
import finishing from "./lua/jobs/finishing.lua" with { type: "text" };
import line from "./lua/jobs/line.lua" with { type: "text" };
import locks from "./lua/jobs/locks.lua" with { type: "text" };
import paused from "./lua/jobs/paused.lua" with { type: "text" };
import pruning from "./lua/jobs/pruning.lua" with { type: "text" };
import removing from "./lua/jobs/removing.lua" with { type: "text" };
import replacing from "./lua/jobs/replacing.lua" with { type: "text" };
import story from "./lua/jobs/story.lua" with { type: "text" };
import limits from "./lua/limits.lua" with { type: "text" };
import sources from "./lua/sources.lua" with { type: "text" };
import admission from "./lua/ties/admission.lua" with { type: "text" };
import batches from "./lua/ties/batches.lua" with { type: "text" };
import keys from "./lua/ties/keys.lua" with { type: "text" };
import parking from "./lua/ties/parking.lua" with { type: "text" };
import reconciling from "./lua/ties/reconciling.lua" with { type: "text" };
import revisits from "./lua/ties/revisits.lua" with { type: "text" };
import sequences from "./lua/ties/sequences.lua" with { type: "text" };
import suspects from "./lua/ties/suspects.lua" with { type: "text" };
import ties from "./lua/ties/ties.lua" with { type: "text" };
import turns from "./lua/ties/turns.lua" with { type: "text" };

const MODULES = new Map(
  Object.entries({
    adding,
    admission,
    attempts,
    batches,
    core,
    documents,
    events,
    finishing,
    keys,
    limits,
    line,
    locks,
    parking,
    paused,
    pruning,
    reconciling,
    removing,
    replacing,
    revisits,
    sequences,
    sources,
    story,
    suspects,
    ties,
    turns,
  }),
);

/**
 * Redis defines a script's functions anew on every call, and most calls use few of them. So `require` gives a stand-in,
 * which defines its module when a field is first read. `core` is written to as well, and BullMQ's scripts are functions.
 */
const PRELUDE = `local modules, define = {}, nil
local standIn = {__index = function(module, field) return setmetatable(module, {__index = define(module[1])})[field] end}
local function require(name)
  if not modules[name] then
    local isDefinedNow = name == "core" or name ~= "bullmq.functions" and string.find(name, "bullmq.", 1, true)
    modules[name] = isDefinedNow and define(name) or setmetatable({name}, standIn)
  end
  return modules[name]
end`;

/**
 * One function of a Lua script. Its arguments reach it as a table, and its reply comes back, both by way of JSON. Jobs'
 * data travels beside the JSON as attachments, because Redis is slow to escape, scan and copy long texts.
 */
export interface Operation<Args, Reply> {
  readonly name: string;
  readonly source: string;
  readonly sha: string;
  /** Its arguments or its reply may run to megabytes. */
  readonly isBulky: boolean;
  encode(args: Args): string;
  /** Gives `[now, reply]`, or `[now]` when the call came too late to run. A reply of nil is false. */
  decode(text: string): [nowMs: number] | [nowMs: number, reply: Reply];
}

/** Takes the text of a Lua file that returns a table of operations, and gives the function that picks one by name. */
export function defineScript(lua: string) {
  const source = link(lua);
  const sha = createHash("sha1").update(source).digest("hex");
  return <Args, Reply>(name: string, { isBulky = false } = {}): Operation<Args, Reply> => {
    return { name, source, sha, isBulky, encode, decode: JSON.parse };
  };
}

/** Redis has no `require`. This makes one text of a script and all that it requires. */
function link(lua: string): string {
  const parts = new Map<string, string>();
  const include = (name: string, text: string | undefined) => {
    if (text === undefined) throw new Error(`there is no Lua module named ${name}`);
    for (const [, needed = ""] of text.matchAll(/require\("([\w.]+)"\)/g)) {
      if (!parts.has(needed)) include(needed, MODULES.get(needed) ?? bullmqModule(needed));
    }
    parts.set(name, `if name == "${name}" then\n${text}\nend`);
  };
  include("operations", lua);
  const run = 'return require("core").run(define("operations"))';
  return [PRELUDE, "define = function(name)", ...parts.values(), "end", run].join("\n");
}

/** cjson refuses half of a surrogate pair, which a job's name or an error may hold. */
function encode(args: unknown): string {
  const json = JSON.stringify(args);
  if (!json.includes("\\ud")) return json;
  return JSON.stringify(args, (_key, value) => (typeof value === "string" ? value.toWellFormed() : value));
}
