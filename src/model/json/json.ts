import { Buffer } from "node:buffer";
import { MillraceError, messageOf } from "../errors.ts";
import { MAX_DATA_BYTES, MAX_JSON_DEPTH } from "../limits.ts";

/**
 * Serialises a value as `JSON.stringify` does, or says which limit it is past. `undefined` becomes `null`.
 * It is for what only reports on work, such as a result or progress, where a refusal would do more harm than a change.
 */
export function toJson(value: unknown, field: string, maxBytes = MAX_DATA_BYTES): string {
  const json = stringify(value, field, maxBytes);
  if (nestsDeeperThan(json, MAX_JSON_DEPTH)) throw tooDeep(field);
  return json;
}

/**
 * As `toJson`, for what a handler will be given: it also refuses what JSON would turn into something else, and names
 * the place. Whatever has a `toJSON` is taken at its word, and a field that is undefined or a method is left out.
 */
export function toExactJson(value: unknown, field: string): string {
  let json: string;
  try {
    json = stringify(value, field, MAX_DATA_BYTES);
  } catch (error) {
    // The runtime refuses a BigInt without saying where it is.
    const loss = /BigInt/.test(messageOf(error)) && findLoss(value, "", 0);
    throw loss ? lossError(field, loss) : error;
  }
  const loss = findLoss(value, "", 0);
  if (loss) throw lossError(field, loss);
  return json;
}

function stringify(value: unknown, field: string, maxBytes: number): string {
  let json: string;
  try {
    json = JSON.stringify(value) ?? "null";
  } catch (error) {
    throw new MillraceError("invalid", `${field} cannot be written as JSON: ${messageOf(error)}`, { field });
  }
  // A character takes at most three bytes, so short text needs no count.
  if (json.length * 3 > maxBytes && Buffer.byteLength(json) > maxBytes) {
    const message = `${field} is ${Buffer.byteLength(json)} bytes as JSON; the limit is ${maxBytes}`;
    throw new MillraceError("too-large", message, { field });
  }
  return json;
}

function tooDeep(field: string): MillraceError {
  return new MillraceError("invalid", `${field} nests more than ${MAX_JSON_DEPTH} levels deep`, { field });
}

/** A value that JSON cannot carry, with the keys that lead to it; or nesting past the limit. */
type Loss = { path: (string | number)[]; what: string; remedy: string } | "too deep";

const REMEDIES: Record<string, string> = {
  Map: "Object.fromEntries(map), or [...map]",
  Set: "a list, such as [...set]",
  RegExp: "its source as text",
  Promise: "what it resolves to; an await may be missing",
};

function lossError(root: string, loss: Loss): MillraceError {
  if (loss === "too deep") return tooDeep(root);
  const field = [root, ...loss.path].join(".").slice(0, 200);
  const message = `${field} is ${loss.what}, which JSON cannot carry; send ${loss.remedy}`;
  return new MillraceError("invalid", message, { field });
}

function lost(what: string, remedy: string): Loss {
  return { path: [], what, remedy };
}

/** It never looks inside a string, so it costs less than the scan of the text that it makes needless. */
function findLoss(given: unknown, key: string | number, depth: number): Loss | undefined {
  if (typeof given === "string" || given === null) return undefined;
  if (given instanceof Date && Number.isNaN(given.getTime())) return lost("an invalid Date", "a valid one, or null");
  const value = hasToJson(given) ? given.toJSON(String(key)) : given;
  if (typeof value === "number") return Number.isFinite(value) ? undefined : lost(String(value), "null, or text");
  if (typeof value === "bigint") return lost("a BigInt", "it as text, such as String(value)");
  if (typeof value === "symbol") return lost("a symbol", "text");
  const isMethod = typeof key === "string" && depth > 0;
  if (typeof value === "function" && !isMethod) return lost("a function", "what it returns, or a name for it");
  if (typeof value !== "object" || value === null) return undefined;

  if (depth >= MAX_JSON_DEPTH) return "too deep";
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const loss = findLoss(value[index], index, depth + 1);
      if (loss) return within(index, loss);
    }
    return undefined;
  }
  const ofItsKind = Object.getPrototypeOf(value) === Object.prototype ? undefined : lossOfKind(value);
  if (ofItsKind) return ofItsKind;
  for (const name of Object.keys(value)) {
    const loss = findLoss(Reflect.get(value, name), name, depth + 1);
    if (loss) return within(name, loss);
  }
  return undefined;
}

function hasToJson(value: unknown): value is { toJSON(key: string): unknown } {
  return typeof value !== "number" && typeof Object(value).toJSON === "function";
}

function within(key: string | number, loss: Loss): Loss {
  if (loss !== "too deep") loss.path.unshift(key);
  return loss;
}

/** Built-in objects keep their contents where JSON does not look. An instance of a plain class is just its fields. */
function lossOfKind(value: object): Loss | undefined {
  if (value instanceof Number || value instanceof BigInt) return findLoss(value.valueOf(), "", 0);
  const kind = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (value instanceof Error || kind === "Error") return lost("an Error", "its message, or the fields that you need");
  const what = `${/^[AEIO]/.test(kind) ? "an" : "a"} ${kind}`;
  if (ArrayBuffer.isView(value) || kind.endsWith("ArrayBuffer")) return lost(what, "base64 text, or a list of numbers");
  if (Object.hasOwn(REMEDIES, kind)) return lost(what, String(REMEDIES[kind]));
  const isOpaque = !["Object", "String", "Boolean"].includes(kind) && Object.keys(value).length === 0;
  return isOpaque ? lost(what, "its contents as plain objects, lists and text") : undefined;
}

/** Scans JSON text without parsing it, so that a hostile depth costs no stack. */
export function nestsDeeperThan(json: string, maxDepth: number): boolean {
  if (json.length <= maxDepth) return false;
  let depth = 0;
  for (let index = 0; index < json.length; index++) {
    const character = json[index];
    if (character === '"') index = endOfString(json, index);
    else if (character === "]" || character === "}") depth--;
    else if ((character === "[" || character === "{") && ++depth > maxDepth) return true;
  }
  return false;
}

/** The index of the quote that closes the string which opens at `start`, or the text's length if none does. */
export function endOfString(json: string, start: number): number {
  for (let end = json.indexOf('"', start + 1); end >= 0; end = json.indexOf('"', end + 1)) {
    let backslashes = 0;
    while (json[end - 1 - backslashes] === "\\") backslashes++;
    if (backslashes % 2 === 0) return end;
  }
  return json.length;
}
