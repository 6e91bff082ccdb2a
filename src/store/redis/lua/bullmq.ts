/// <reference path="../bullmq-modules.d.ts" />
import * as scripts from "bullmq/dist/cjs/scripts/index.js";

/**
 * Every change to a job's state is made by one of BullMQ's own scripts. Each becomes a Lua function here, so that a
 * batch of them, with millrace's gates around it, is one atomic call. For each: its keys, in BullMQ's order. A name is
 * a key of the queue, `$name` is a parameter, and `-` is a key that does not exist, which turns a side effect off.
 */
const KEYS = {
  addStandardJob: "wait paused meta id completed delayed active events marker",
  addDelayedJob: "marker meta id delayed completed events",
  addPrioritizedJob: "marker meta id prioritized delayed completed active events pc",
  moveToActive: "wait active prioritized events stalled limiter delayed paused meta pc marker",
  moveToFinished: "wait active prioritized events stalled limiter delayed paused meta pc $set $job - marker",
  moveToDelayed: "marker active prioritized delayed $job events meta stalled wait limiter pc",
  moveJobFromActiveToWait: "active wait stalled paused meta limiter prioritized marker events",
  promote: "delayed wait paused meta prioritized active pc events marker",
  extendLock: "$lock stalled",
  updateProgress: "$job events meta",
  reprocessJob: "$job events failed wait meta active marker prioritized pc",
  removeJob: "$job $schedulers",
  cleanJobsInSet: "completed events repeat",
  pause: "paused wait meta prioritized events delayed marker",
  updateJobScheduler: "repeat delayed wait paused meta prioritized marker id events pc $job active",
};

/**
 * Steps that BullMQ takes for every job, and that a batch needs once for each queue. The claim has already obeyed the
 * queue's concurrency, and has promoted due jobs itself, to note when each fell due.
 */
const SHORTCUTS: Partial<Record<keyof typeof KEYS, string>> = {
  moveToActive: `
getQueueMetadata, addBaseMarkerIfNeeded = onceForKey(getQueueMetadata), onceForKey(addBaseMarkerIfNeeded)
promoteDelayedJobs = function() end`,
  moveToFinished: "trimEvents = onceForKey(trimEvents)",
};

/** Lua that defines `bull.NAME(source, arguments, ...keyParameters)` for each name. */
export function bullmq(...names: (keyof typeof KEYS)[]): string {
  return names.map(toFunction).join("\n");
}

function toFunction(name: keyof typeof KEYS): string {
  const keys = KEYS[name].split(" ");
  // biome-ignore lint/performance/noDynamicNamespaceImportAccess: a CommonJS module cannot be shaken anyway
  const { content, keys: expected } = scripts[name];
  if (keys.length !== expected) throw new Error(`this version of bullmq is not supported: its ${name} has changed`);
  const parameters = keys.filter((key) => key.startsWith("$")).map((key) => `, ${key.slice(1)}Key`);
  const values = keys.map((key) => (key === "-" ? "root" : key.startsWith("$") ? `${key.slice(1)}Key` : `q["${key}"]`));
  const [helpers, body] = name in SHORTCUTS ? splitHelpers(content) : ["", content];
  return `do
${helpers}
${SHORTCUTS[name] ?? ""}
local function run(KEYS, ARGV)
${body}
end
function bull.${name}(q, args${parameters.join("")}) return run({${values.join(", ")}}, args) end
end`;
}

/** Lets a script's functions be defined once for a batch, not once for each job. They must use only their parameters. */
function splitHelpers(content: string): [helpers: string, body: string] {
  const statements = content.replace(/--\[\[.*?\]\]/gs, "").split(/^(?=local |if )/m);
  const isHelper = (statement: string) => /^local (rcall\b|function |\w+ = function)/.test(statement);
  return [statements.filter(isHelper).join(""), statements.filter((statement) => !isHelper(statement)).join("")];
}
