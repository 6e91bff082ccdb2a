import process from "node:process";
import { plain, safeJson } from "./safe-text.ts";

/** Thrown when whoever read our output has gone, as `head` does. It ends the command without a complaint. */
export class OutputClosed extends Error {}

/** Writes to standard output as it is, and resolves when the reader has taken it. */
export async function write(text: string): Promise<void> {
  try {
    await new Promise<void>((resolve, reject) => {
      process.stdout.write(text, (error) => (error ? reject(error) : resolve()));
    });
  } catch (error) {
    const code = error instanceof Error && "code" in error ? error.code : undefined;
    throw code === "EPIPE" || code === "ERR_STREAM_DESTROYED" ? new OutputClosed() : error;
  }
}

export function print(text: string): Promise<void> {
  return write(`${plain(text)}\n`);
}

/** Prints data as JSON when `--json` was given, and otherwise as its description for people. */
export function show<T>(args: { json?: boolean | undefined }, data: T, describe: (data: T) => string): Promise<void> {
  return args.json ? write(`${safeJson(data, 2)}\n`) : print(describe(data));
}

/** Says something on standard error, where it does not mix with data. */
export function warn(text: string): void {
  process.stderr.write(`millrace: ${plain(text)}\n`);
}
