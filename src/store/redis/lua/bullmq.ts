/// <reference path="../modules.d.ts" />
import * as scripts from "bullmq/dist/cjs/scripts/index.js";

/**
 * Where BullMQ has a script for a change to a job's state, that script makes it. The exceptions are the steps that every
 * job takes and that many jobs can share: ../jobs/claim.lua, jobs/finishing.lua and jobs/pruning.lua.
 * `require("bullmq.NAME")` gives a script as a Lua function of a source and a table of named arguments, so that a batch
 * of them is one atomic call.
 *
 * Each entry lists the script's KEYS and then its ARGV, in BullMQ's order. A plain word is a key of the source (`base` is
 * what they all start with), `$word` is a named argument, and anything in quotes is passed as it stands.
 */
const SIGNATURES = {
  addStandardJob: ["wait paused meta id completed delayed active events marker", "$header $dataJson $options"],
  addDelayedJob: ["marker meta id delayed completed events", "$header $dataJson $options"],
  addPrioritizedJob: ["marker meta id prioritized delayed completed active events pc", "$header $dataJson $options"],
  addParentJob: ["meta id delayed parked completed events", "$header $dataJson $options"],
  changeDelay: ["delayed meta marker events", "$delayMs $now $id $jobKey"],
  moveToDelayed: [
    "marker active prioritized delayed $jobKey events meta stalled wait limiter pc",
    "base $now $id $token $delayMs '0' '' '0'",
  ],
  moveJobFromActiveToWait: ["active wait stalled paused meta limiter prioritized marker events", "$id $token $jobKey"],
  retryJob: [
    "active wait paused $jobKey meta events delayed prioritized pc marker stalled",
    "base $now $push $id $token",
  ],
  promote: ["delayed wait paused meta prioritized active pc events marker", "base $id"],
  extendLock: ["$lockKey stalled", "$token $leaseMs $id"],
  updateProgress: ["$jobKey events meta", "$id $progressJson"],
  reprocessJob: [
    "$jobKey events failed wait meta active marker prioritized pc",
    "$id $push 'failedReason' 'failed' '1' '1'",
  ],
  removeJob: ["$jobKey $schedulersKey", "$id $removesChildren base"],
  pause: ["paused wait meta prioritized events delayed marker", "$event $emitsEvent"],
  updateJobScheduler: [
    "repeat delayed wait paused meta prioritized marker id events pc $jobKey active",
    "$nextAt $schedulerId '' $options $now base $id",
  ],
} as const;

type Name = keyof typeof SIGNATURES;

/** Lua that goes between a script's helper functions and its body. A script that is named here defines those only once. */
const SHORTCUTS: Partial<Record<Name, string>> = {
  addStandardJob: `getOrSetMaxEvents = once(getOrSetMaxEvents)
    local mark = once(addBaseMarkerIfNeeded)
    addBaseMarkerIfNeeded = function(key, isPausedOrMaxed) if not isPausedOrMaxed then mark(key) end end`,
  addParentJob: "getOrSetMaxEvents = once(getOrSetMaxEvents)",
  retryJob: "promoteDelayedJobs = function() end",
};

/** The functions inside BullMQ's `moveToFinished` that `require("bullmq.functions")` gives, as a table. */
const FUNCTIONS = [
  "moveChildFromDependenciesIfNeeded",
  "removeDeduplicationKeyIfNeededOnFinalization",
  "removeJobKeys",
  "removeJobsByMaxAge",
  "removeJobsByMaxCount",
  "removeParentDependencyKey",
  "requeueDeduplicatedJob",
  "updateParentDepsIfNeeded",
];

/** The one line by which BullMQ's scripts put a job in a `wait` list. paused.lua says why it needs another list at times. */
const PUSH = "rcall(pushCmd, targetKey, jobId)";
const SAFE_PUSH = "rcall(pushCmd, isPausedOrMaxed and listFor(targetKey) or targetKey, jobId)";

/** The text of the Lua module `bullmq.NAME`, or undefined for any other name. */
export function bullmqModule(moduleName: string): string | undefined {
  const name = moduleName.replace(/^bullmq\./, "");
  if (name === "functions") return functionsModule();
  if (!isName(name)) return undefined;
  const [keys, args] = SIGNATURES[name];
  // biome-ignore lint/performance/noDynamicNamespaceImportAccess: a CommonJS module cannot be shaken anyway
  const script = scripts[name];
  if (keys.split(" ").length !== script.keys) throw unsupported(name);
  const content = adapt(script.content);
  const [helpers, body] = name in SHORTCUTS ? splitHelpers(content) : ["", content];
  // A script is defined on its first use, and gets as a table what BullMQ's own client would send it as MessagePack.
  return `local run
return function(source, named)
if not run then
local listFor, once = require("paused").listFor, require("core").oncePerKey
local cmsgpack = {unpack = function(table) return table end}
${helpers}
${SHORTCUTS[name] ?? ""}
run = function(KEYS, ARGV)
${body}
end
end
return run(${toTable(keys)}, ${toTable(args)})
end`;
}

function functionsModule(): string {
  const [helpers] = splitHelpers(adapt(scripts.moveToFinished.content));
  const missing = FUNCTIONS.find((name) => !helpers.includes(name));
  if (missing) throw unsupported(missing);
  return `local listFor = require("paused").listFor
${helpers}
return {${FUNCTIONS.map((name) => `${name} = ${name}`).join(", ")}}`;
}

function adapt(content: string): string {
  return content.replace(/--\[\[.*?\]\]/gs, "").replace(PUSH, SAFE_PUSH);
}

function unsupported(name: string): Error {
  return new Error(`this version of bullmq is not supported: its ${name} has changed`);
}

function isName(name: string): name is Name {
  return Object.hasOwn(SIGNATURES, name);
}

function toTable(words: string): string {
  const toLua = (word: string) =>
    word.startsWith("'") ? word : word.startsWith("$") ? `named.${word.slice(1)}` : `source["${word}"]`;
  return `{${words.split(" ").map(toLua).join(", ")}}`;
}

/** Lets a script's functions be defined once for a batch, not once for each job. They must use only their parameters. */
function splitHelpers(content: string): [helpers: string, body: string] {
  const statements = content.split(/^(?=local |if )/m);
  const isHelper = (statement: string) => /^local (rcall\b|function |\w+ = function)/.test(statement);
  return [statements.filter(isHelper).join(""), statements.filter((statement) => !isHelper(statement)).join("")];
}
