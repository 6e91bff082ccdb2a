import { getLocation } from "jsonc-parser";
import { MillraceError } from "../errors.ts";
import { endOfString } from "./json.ts";

/**
 * A number with fewer digits than this, and a smaller exponent, always survives. The pattern starts where a value may, which
 * is quicker than trying each digit, and passes over the likes of `4e123` in an id.
 */
const SUSPECT = /[:,[]\s*-?\d(?:[\d.]{15}|[\d.]{0,14}[eE][+-]?\d{3})/;
const IS_ONLY_A_NUMBER = /^\s*-?\d/;

/**
 * Refuses JSON text with a number that would reach a handler as another: a whole number past 2^53, such as a 64-bit id,
 * or one too large or small for a float. A fraction is rounded to the nearest float, as everywhere. `root` is the name
 * of the whole text in the error.
 */
export function checkNumbers(json: string, root = ""): void {
  if (!SUSPECT.test(json) && !IS_ONLY_A_NUMBER.test(json)) return;
  const tokens = /"|-?\d[\d.eE+-]*/g;
  for (let token = tokens.exec(json); token; token = tokens.exec(json)) {
    const [text] = token;
    if (text === '"') tokens.lastIndex = endOfString(json, token.index) + 1;
    else if (!survives(text)) {
      const { path } = getLocation(json, token.index);
      const field = (root ? [root, ...path] : path).join(".").slice(0, 200);
      const written = text.length > 40 ? `${text.slice(0, 40)}…` : text;
      const problem = `is ${written}, which JavaScript would read as ${Number(text)}; send it as text, in quotes`;
      throw new MillraceError("invalid", `${field || "the value"} ${problem}`, { field: field || undefined });
    }
  }
}

function survives(text: string): boolean {
  const size = Math.abs(Number(text));
  if (size === 0) return digitsOf(text) === "";
  if (size <= Number.MAX_SAFE_INTEGER) return true;
  if (!Number.isFinite(size)) return false;
  const digits = digitsOf(text);
  if (digits === digitsOf(String(size))) return true;
  // Other languages print a float with more digits than JavaScript does, and it is the same float all the same.
  return /e/i.test(text) && digits.length <= 100 && digits === digitsOf(size.toPrecision(digits.length));
}

/** The significant digits: no sign, point, exponent or outer zeros. */
function digitsOf(number: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(number.replace(/e.*|\./gi, ""))?.[0] ?? "";
}
