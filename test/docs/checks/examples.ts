// Which checks an example gets, from the words after its fence. The first word is its language. A further word is `run` (a
// program, which must exit with 0), `config` (a config file, which must load) or `file=NAME` (a file that the later
// examples of its page can use). The tutorials' own test runs their steps, and gives other words a meaning there.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import process from "node:process";
import { text } from "node:stream/consumers";
import { loadConfig } from "../../../src/config/load.ts";
import { declareQueue } from "../../../src/config/queues.ts";
import { checkSettings } from "../../../src/config/settings/check.ts";
import { Settings } from "../../../src/config/settings/document.ts";
import { parseTrace } from "../../../src/traces/parse.ts";
import { project } from "./project.ts";
import { checkShell } from "./shell.ts";

/** types.slow.test.ts compiles these. */
export const COMPILED = ["ts", "js"];

/** other-languages.slow.test.ts checks these, since each needs a program of its own. */
export const OTHER_LANGUAGES = ["sql", "ruby", "php", "python"];

const BY_LANGUAGE = {
  sh: ["calls only what exists", checkShell],
  json: ["is JSON", ({ code }) => JSON.parse(code)],
  yaml: ["is YAML", checkYaml],
  ini: ["is a queue's settings", checkIni],
  csv: ["is a trace", ({ code }) => parseTrace(code)],
};

/** `text` is for output and drawings, and is the one language that nothing checks. */
const LANGUAGES = [...Object.keys(BY_LANGUAGE), ...COMPILED, ...OTHER_LANGUAGES, "text"];

const LANGUAGES_OF_TAG = new Map([
  ["run", COMPILED],
  ["config", [...COMPILED, "json"]],
]);

/** Throws unless the words after the fence are known, since a slip there would leave the example unchecked. */
export function checkFence({ title, language, tags, isClosed, isInTutorial }) {
  assert.ok(LANGUAGES.includes(language), `${title} needs one of the languages ${LANGUAGES.join(", ")}`);
  assert.ok(isClosed, `${title} has no closing fence`);
  if (isInTutorial) return;
  for (const tag of tags) {
    const isKnown = /^file=\S/.test(tag) || LANGUAGES_OF_TAG.get(tag)?.includes(language);
    assert.ok(isKnown, `${title}: "${tag}" means nothing after ${language}`);
  }
}

/** The example's check that needs only Bun and bash, if it has one: what is claimed, and a function that throws if that is untrue. */
export function quickCheckOf({ language, tags, isInTutorial }) {
  if (tags.includes("config")) return ["is a valid config", checkConfig];
  if (tags.includes("run") && !isInTutorial) return ["runs", checkRuns];
  return Object.hasOwn(BY_LANGUAGE, language) ? BY_LANGUAGE[language] : undefined;
}

async function checkConfig({ language, code, files }) {
  const name = `millrace.config.${language}`;
  const config = await loadConfig({ file: join(project({ ...files, [name]: code }), name), environment: {} });
  assert.ok(config.queues.length > 0 || config.discover);
}

async function checkRuns({ language, code, files }) {
  const name = `example.${language}`;
  const child = spawn(process.execPath, [name], {
    cwd: project({ ...files, [name]: code }),
    stdio: ["ignore", "ignore", "pipe"],
    timeout: 120_000,
  });
  const [stderr, [exitCode]] = await Promise.all([text(child.stderr), once(child, "close")]);
  assert.equal(exitCode, 0, stderr);
}

function checkYaml({ code }) {
  // Almost any prose is valid YAML, as one string.
  assert.equal(typeof Bun.YAML.parse(code), "object", "it is neither a map nor a list");
}

function checkIni({ code }) {
  assert.deepEqual(checkSettings(declareQueue("example", {}), Settings.parse(code)).warnings, []);
}
