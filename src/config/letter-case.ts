import { z } from "zod";
import { schemasAt } from "./schema/paths.ts";

/**
 * Respells each word from a fixed list, such as a profile or a `type`, that is in another letter case. Names, paths and data
 * are the user's own text and stay as they are. The input is not changed.
 */
export function withKnownSpellings(root: z.core.$ZodType, value: unknown, path: PropertyKey[] = []): unknown {
  const schemas = schemasAt(root, path);
  if (typeof value === "string") return respell(value, schemas);
  if (schemas.length === 0 || typeof value !== "object" || value === null) return value;
  // A copy of an instance, such as the user's own fleet, would lose its methods.
  if (!Array.isArray(value) && Object.getPrototypeOf(value) !== Object.prototype) return value;
  const given = Object.entries(value);
  const entries = given.map(([key, each]) => [key, withKnownSpellings(root, each, [...path, key])] as const);
  // A plain object may be the user's own too, and hold state, so it is copied only if a word in it changes.
  if (entries.every(([, each], index) => Object.is(each, given[index]?.[1]))) return value;
  return Array.isArray(value) ? entries.map(([, each]) => each) : Object.fromEntries(entries);
}

function respell(text: string, schemas: z.core.$ZodType[]): string {
  if (schemas.some((schema) => schema instanceof z.ZodString)) return text;
  const words = schemas.flatMap((schema) => {
    if (schema instanceof z.ZodEnum) return schema.options.map(String);
    return schema instanceof z.ZodLiteral ? [...schema.values].filter((each) => typeof each === "string") : [];
  });
  return words.find((word) => word.toLowerCase() === text.toLowerCase()) ?? text;
}
