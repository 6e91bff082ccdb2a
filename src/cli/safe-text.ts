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
export function safeJson(value: unknown, indent = 0): string {
  return (JSON.stringify(value, null, indent) ?? "null").replace(UNSAFE, (mark) =>
    mark === "\n" ? mark : `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
