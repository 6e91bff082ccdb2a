// The command line. `run` finds a command in commands.ts, loads only that one, reads its arguments, and turns what it
// throws into a message and an exit code. The commands are in a folder for each feature. Most are a `clientCommand`
// (connect.ts), and so work alike on the store and over HTTP. All output passes through output.ts, which keeps a job's
// text from steering the terminal.
import process from "node:process";
import manifest from "../../package.json" with { type: "json" };
import { ERROR_KINDS, MillraceError, messageOf } from "../model/errors.ts";
import { nearest, suggestion } from "../util/text.ts";
import type { Command, Group } from "./command.ts";
import { millrace } from "./commands.ts";
import { helpFor, usageOf } from "./help.ts";
import { OutputClosed, print, type Streams, terminal, warn } from "./output.ts";
import { parseArgs } from "./parse.ts";

/** Runs one command line. Resolves to its exit code, once all of its output has been taken. */
export async function run(rawArgs: string[], streams: Streams = process): Promise<number> {
  terminal.streams = streams;
  // Each write handles its own failure. The stream emits the same error too, and with no listener that would crash.
  for (const stream of [streams.stdout, streams.stderr]) stream.on("error", () => {});
  const exitCode = await exitCodeOf(rawArgs);
  await Promise.allSettled([streams.stdout, streams.stderr].map(flush));
  return exitCode;
}

async function exitCodeOf(rawArgs: string[]): Promise<number> {
  try {
    if (rawArgs[0] === "--version") await print(manifest.version);
    else await dispatch("millrace", millrace, rawArgs);
    return Number(process.exitCode ?? 0);
  } catch (error) {
    if (error instanceof OutputClosed) return 0;
    warn(messageOf(error));
    return error instanceof MillraceError ? ERROR_KINDS[error.kind].exitCode : 1;
  }
}

function flush(stream: NodeJS.WriteStream): Promise<unknown> {
  return new Promise((resolve) => stream.write("", resolve));
}

/** Finds the command that the arguments name, and runs it or prints its help. */
export async function dispatch(name: string, target: Command | Group, rawArgs: string[]): Promise<void> {
  const [word, ...rest] = rawArgs;
  if ("commands" in target && word !== undefined) {
    if (word === "help") return dispatch(name, target, [...rest, "--help"]);
    const load = Object.hasOwn(target.commands, word) ? target.commands[word] : undefined;
    if (load) return dispatch(`${name} ${word}`, (await load()).default, rest);
  }
  const flags = rawArgs.includes("--") ? rawArgs.slice(0, rawArgs.indexOf("--")) : rawArgs;
  const wantsHelp = flags.includes("--help") || flags.includes("-h");
  if ("commands" in target) {
    if (word === undefined || (wantsHelp && word.startsWith("-"))) return print(await helpFor(name, target));
    // A word that is near a command is more likely a slip than an argument.
    const isArgument = word.startsWith("-") || nearest(word, Object.keys(target.commands)) === undefined;
    if (target.fallback && isArgument) return dispatch(name, target, [target.fallback, ...rawArgs]);
    const complaint = word.startsWith("-")
      ? `a command comes before any flag, such as ${word.split("=")[0]}`
      : `unknown command ${JSON.stringify(word)}${suggestion(word, Object.keys(target.commands))}`;
    throw pointToHelp(name, complaint);
  }
  if (wantsHelp) return print(await helpFor(name, target));
  await target.run(parsed(name, target, rawArgs));
}

function parsed(name: string, command: Command, rawArgs: string[]) {
  try {
    return parseArgs(command.args, rawArgs);
  } catch (error) {
    throw error instanceof MillraceError ? pointToHelp(name, `${error.message}\n${usageOf(name, command)}`) : error;
  }
}

function pointToHelp(name: string, complaint: string): MillraceError {
  return new MillraceError("usage", `${complaint}\nSee ${name} --help`);
}
