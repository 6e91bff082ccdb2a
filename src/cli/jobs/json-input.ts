// JSON that a user gives on the command line, in a file, or on standard input.
import { MillraceError, messageOf } from "../../model/errors.ts";
import { nestsDeeperThan } from "../../model/json/json.ts";
import { checkNumbers } from "../../model/json/numbers.ts";
import { MAX_JSON_DEPTH } from "../../model/limits.ts";
import { parseWithPlace } from "../../util/json-syntax.ts";
import * as arg from "../args.ts";
import { readText } from "../files.ts";

export const dataArg = { data: arg.optionalWord("JSON, @FILE, or - for standard input") };

/** A job's data, from a word of `dataArg`. */
export async function readData(source: string | undefined): Promise<unknown> {
  if (source === undefined) return undefined;
  if (source === "-" || source.startsWith("@"))
    return parseJson(await readText(source.replace(/^@/, "")), source, "data");
  return parseJson(source, "DATA", "data", `write it as JSON in single quotes, such as '{"to":"ada"}' or '"text"'`);
}

/** The jobs in a file that holds a JSON list, or one job on each line. */
export async function readJobs(source: string): Promise<unknown> {
  const text = await readText(source.replace(/^@/, ""));
  if (text.trimStart().startsWith("[")) return parseJson(text, source, "jobs");
  const lines = text.split(/\r\n?|\n/).flatMap((line, index) => (line.trim() ? [{ line, number: index + 1 }] : []));
  // An empty batch ends at once, so a program that failed before a pipe would pass for one that had nothing to do.
  if (lines.length === 0) throw new MillraceError("invalid", `${source} is empty; for a batch of no jobs, give []`);
  return lines.map(({ line, number }, index) =>
    parseJson(line, `line ${number} of ${source}`, `jobs.${index}`, "give a JSON list, or one job on each line"),
  );
}

/** `origin` says where the text came from, and `field` what it becomes in the request. */
export function parseJson(text: string, origin: string, field: string, advice?: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    const problem = `${origin} is not JSON (${faultIn(text) ?? messageOf(error).slice(0, 200)})`;
    throw new MillraceError("invalid", advice ? `${problem}; ${advice}` : problem);
  }
  checkNumbers(text, field);
  return value;
}

/** What is wrong with a text that is empty or has several lines. Bun's own error gives no place. */
function faultIn(text: string): string | undefined {
  if (text.trim() === "") return "it is empty";
  if (!/[\r\n]/.test(text.trimEnd()) || nestsDeeperThan(text, MAX_JSON_DEPTH)) return undefined;
  const { fault } = parseWithPlace(text, { disallowComments: true });
  return fault && `${fault.cause} at line ${fault.line}, column ${fault.column}`;
}
