import process from "node:process";

/** Thrown when whoever read our output has gone, as `head` does. It ends the command without a complaint. */
export class OutputClosed extends Error {}

// Controls, and the marks that reorder text: either lets a job's text repaint or disguise what the terminal shows.
const UNSAFE = /[\p{Cc}\u061C\u200E\u200F\u2028-\u202E\u2066-\u2069]/gu;
// biome-ignore lint/suspicious/noControlCharactersInRegex: these are the escape sequences to remove
const ESCAPE_SEQUENCE = /(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)/g;

/** Text without terminal escapes. Line breaks and tabs stay. */
export function plain(text: string): string {
  return text.replace(ESCAPE_SEQUENCE, "").replace(UNSAFE, (mark) => (mark === "\n" || mark === "\t" ? mark : ""));
}

/** Text fit for one cell of one line, so that it cannot pose as another row. */
export function oneLine(text: string, maxCharacters = Number.POSITIVE_INFINITY): string {
  const line = plain(text).replace(/[\n\t]+/g, " ");
  return line.length > maxCharacters ? `${line.slice(0, maxCharacters - 1).toWellFormed()}…` : line;
}

/** JSON that parses to the same value, and is safe on a terminal. */
export function toJson(value: unknown, indent = 0): string {
  return (JSON.stringify(value, null, indent) ?? "null").replace(UNSAFE, (mark) =>
    mark === "\n" ? mark : `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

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
  return args.json ? write(`${toJson(data, 2)}\n`) : print(describe(data));
}

/** Says something on standard error, where it does not mix with data. */
export function warn(text: string): void {
  process.stderr.write(`millrace: ${plain(text)}\n`);
}
