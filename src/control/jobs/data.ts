import { z } from "zod";
import type { HandlerInfo, NewJob } from "../../model/job.ts";
import { parseInput } from "../schemas.ts";

type JsonSchema = Record<string, unknown>;

const built = new WeakMap<JsonSchema, z.ZodType | null>();

/** Refuses data that no version of its handler takes. The error is that of the first version. */
export function checkData(handlers: readonly HandlerInfo[], { name, dataJson }: NewJob, field: string): void {
  const versions = handlers.filter((handler) => handler.name === name);
  if (versions.some((handler) => acceptsData(handler, dataJson))) return;
  const schema = versions[0]?.schema && zodOf(versions[0].schema);
  if (schema) parseInput(schema, JSON.parse(dataJson), field);
}

/** Whether a job's data, as the worker will get it, fits the JSON Schema that the handler reported. */
export function acceptsData({ schema }: HandlerInfo, dataJson: string): boolean {
  if (!schema || (dataJson === "null" && "default" in schema)) return true;
  try {
    return zodOf(schema)?.safeParse(JSON.parse(dataJson)).success ?? true;
  } catch {
    // Another library may have stored data that is not JSON.
    return false;
  }
}

/** Null for a schema that zod cannot build. The worker, which has the real one, checks every job anyway. */
function zodOf(schema: JsonSchema): z.ZodType | null {
  if (!built.has(schema)) {
    try {
      built.set(schema, z.fromJSONSchema(schema, { registry: z.registry() }));
    } catch {
      built.set(schema, null);
    }
  }
  return built.get(schema) ?? null;
}
