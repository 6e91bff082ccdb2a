import { z } from "zod";
import { parseInput } from "./schemas.ts";

type JsonSchema = Record<string, unknown>;

const built = new WeakMap<JsonSchema, z.ZodType | null>();

/** Checks a job's data, as the worker will get it, against the JSON Schema that its handler reported. */
export function checkData(jsonSchema: JsonSchema, dataJson: string, field: string): void {
  if (!built.has(jsonSchema)) built.set(jsonSchema, build(jsonSchema));
  const schema = built.get(jsonSchema);
  if (!schema || (dataJson === "null" && "default" in jsonSchema)) return;
  parseInput(schema, JSON.parse(dataJson), field);
}

/** Null for a schema that zod cannot build. The worker, which has the real one, checks every job anyway. */
function build(jsonSchema: JsonSchema): z.ZodType | null {
  try {
    return z.fromJSONSchema(jsonSchema, { registry: z.registry() });
  } catch {
    return null;
  }
}
