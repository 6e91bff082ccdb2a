// A shell example is read and never run. Each command in it that belongs to millrace is held against the real thing.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { Writable } from "node:stream";
import { forEachChild, parse } from "unbash";
import deno from "../../../deno.json" with { type: "json" };
import manifest from "../../../package.json" with { type: "json" };
import { millrace } from "../../../src/cli/commands.ts";
import { terminal } from "../../../src/cli/output.ts";
import { dispatch } from "../../../src/cli/run.ts";
import { ROOT } from "../../support/basics.ts";
import { checkCurl } from "./curl.ts";

/** Words that only run the command which follows them. */
const LAUNCHER = /^(sudo|exec|time|env|nohup|bunx|npx|\w+=.*)$/;

const PATH_IN_REPOSITORY = /^(bench|bin|examples|scripts|src|test)\/[\w./-]*$/;

export async function checkShell({ code, files }) {
  const { status, stderr } = spawnSync("bash", ["-n"], { input: code, encoding: "utf8" });
  assert.equal(status, 0, stderr);
  for (const words of commandsIn(parse(code))) {
    await checkCommand(words, files).catch((error) => assert.fail(`${words.join(" ")}\n${error.message}`));
  }
}

/** The words of every simple command, with those in pipes, lists, loops and `$(…)`. Quotes are off, and variables stay as written. */
function commandsIn(node) {
  const commands = [];
  if (node.type === "Command" && node.name) commands.push([node.name, ...node.args].map(textOf));
  forEachChild(node, (child) => commands.push(...commandsIn(child)));
  return commands;
}

/** After `export`, an argument is an assignment and not a word. */
function textOf(argument) {
  return argument.type === "Word" ? argument.value : argument.text;
}

async function checkCommand([program = "", ...args], files) {
  for (const path of args.filter((word) => PATH_IN_REPOSITORY.test(word))) {
    assert.ok(path in files || existsSync(join(ROOT, path)), `there is no ${path}`);
  }
  if (LAUNCHER.test(program)) return checkCommand(args, files);
  if (/^millrace(\.js)?$/.test(basename(program))) return checkCall(args);
  if (program === "curl") return checkCurl(args, files);

  const [verb, ...rest] = args;
  const afterFlags = rest.slice(rest.findIndex((word) => !word.startsWith("-")));
  const [name = ""] = afterFlags;
  if (["bun", "npm"].includes(program) && verb === "run") {
    const isFile = name in files || PATH_IN_REPOSITORY.test(name);
    assert.ok(isFile || Object.hasOwn(manifest.scripts, name), `package.json has no script ${name}`);
  } else if (program === "deno" && verb === "task") {
    assert.ok(Object.hasOwn(deno.tasks, name), `deno.json has no task ${name}`);
  }
  // As in `bun run millrace status`, `bun millrace status` or `deno run -A npm:millrace status`.
  const isRuntime = ["bun", "npm", "deno", "node"].includes(program);
  const runs = ["run", "task", "x", "exec"].includes(verb) ? afterFlags : args;
  if (isRuntime && /(^|[/:])millrace(\.js)?$/.test(runs[0] ?? "")) await checkCall(runs.slice(1));
}

/** Gives the arguments to the real command line, whose commands are left with nothing to do once they have been parsed. */
async function checkCall(args) {
  if (args[0] === "--version") return;
  const nowhere = new Writable({ write: (_chunk, _encoding, done) => done() });
  terminal.streams = { stdout: nowhere, stderr: nowhere };
  await dispatch("millrace", withoutEffects(millrace), args);
}

function withoutEffects(target) {
  if (!target.commands) return { ...target, run: async () => {} };
  const commands = Object.entries(target.commands).map(([name, load]) => [
    name,
    async () => ({ default: withoutEffects((await load()).default) }),
  ]);
  return { ...target, commands: Object.fromEntries(commands) };
}
