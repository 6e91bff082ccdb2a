import { Buffer } from "node:buffer";
import { MillraceError, messageOf } from "./errors.ts";
import { MAX_DATA_BYTES, MAX_JSON_DEPTH } from "./limits.ts";

/** Serialises a user's value, or says which limit it is past. `undefined` becomes `null`. */
export function toJson(value: unknown, field: string, maxBytes = MAX_DATA_BYTES): string {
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
  if (nestsDeeperThan(json, MAX_JSON_DEPTH)) {
    throw new MillraceError("invalid", `${field} nests more than ${MAX_JSON_DEPTH} levels deep`, { field });
  }
  return json;
}

/** Scans JSON text without parsing it, so that a hostile depth costs no stack. */
export function nestsDeeperThan(json: string, maxDepth: number): boolean {
  if (json.length <= maxDepth) return false;
  let depth = 0;
  let inString = false;
  for (let index = 0; index < json.length; index++) {
    const character = json[index];
    if (inString) {
      if (character === "\\") index++;
      else if (character === '"') inString = false;
    } else if (character === '"') inString = true;
    else if (character === "]" || character === "}") depth--;
    else if ((character === "[" || character === "{") && ++depth > maxDepth) return true;
  }
  return false;
}
