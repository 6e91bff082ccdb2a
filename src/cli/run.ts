import process from "node:process";
import manifest from "../../package.json" with { type: "json" };
import { ERROR_KINDS, MillraceError, messageOf } from "../model/errors.ts";
import { millrace } from "./commands.ts";
import { dispatch } from "./dispatch.ts";
import { OutputClosed, print, warn } from "./output.ts";

/** Runs one command line. Resolves to its exit code, once all of its output has been taken. */
export async function run(rawArgs: string[]): Promise<number> {
  // A write learns of its own failure. Unheard, the same error would also crash the process.
  for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
  const exitCode = await exitCodeOf(rawArgs);
  await Promise.allSettled([process.stdout, process.stderr].map(flush));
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
