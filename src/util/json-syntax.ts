import { type ParseError, type ParseOptions, parse, printParseErrorCode } from "jsonc-parser";

/** Parses as far as it can, and says where the text first goes wrong. It never quotes the text, which may hold a secret. */
export function parseWithPlace(text: string, options: ParseOptions) {
  const errors: ParseError[] = [];
  const value: unknown = parse(text, errors, options);
  const [first] = errors;
  if (!first) return { value };
  const lines = text.slice(0, first.offset).split(/\r\n|\r|\n/);
  const cause = printParseErrorCode(first.error).replace(/(?<=[a-z])[A-Z]/g, " $&");
  return { value, fault: { line: lines.length, column: (lines.at(-1)?.length ?? 0) + 1, cause: cause.toLowerCase() } };
}
