import { type ParseError, parse, printParseErrorCode, visit } from "jsonc-parser";
import { nestsDeeperThan } from "../model/json.ts";
import { MAX_JSON_DEPTH } from "../model/limits.ts";

/** Comments and trailing commas are fine. An error gives the line and never quotes it, as it may hold a secret. */
export function parseConfigJson(text: string): unknown {
  if (nestsDeeperThan(text, MAX_JSON_DEPTH)) throw new Error(`nests more than ${MAX_JSON_DEPTH} levels deep`);
  const errors: ParseError[] = [];
  const value: unknown = parse(text, errors, { allowTrailingComma: true });
  const [first] = errors;
  if (first) {
    const line = text.slice(0, first.offset).split(/\r\n|\r|\n/).length;
    const cause = printParseErrorCode(first.error).replace(/(?<=[a-z])[A-Z]/g, " $&");
    throw new Error(`line ${line} is not valid JSON: ${cause.toLowerCase()}`);
  }
  refuseRepeatedKeys(text);
  return value;
}

/** The later value would win unnoticed, and a pasted queue would silently replace its original. */
function refuseRepeatedKeys(text: string): void {
  const seen = new Set<string>();
  visit(text, {
    onObjectProperty(key, _offset, _length, line, _column, pathOf) {
      const path = [...pathOf(), key];
      if (seen.has(JSON.stringify(path))) throw new Error(`line ${line + 1} sets ${path.join(".")} a second time`);
      seen.add(JSON.stringify(path));
    },
  });
}
