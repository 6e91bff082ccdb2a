/** The parts of a zod 4 schema's definition that matter here. No import: the handlers bring their own zod. */
interface Definition {
  type?: string;
  format?: string;
  coerce?: boolean;
  check?: string;
  pattern?: RegExp;
  in?: Node;
  checks?: Node[];
}

interface Node {
  _zod: { def: Definition };
}

/**
 * Options for zod's JSON Schema output under which it never takes less than the schema itself does. JSON Schema cannot
 * say "coerce", "trim first" or "in any letter case", so such a part would refuse, at enqueue, a job that is good.
 */
export const SCHEMA_REPORT_OPTIONS = {
  unrepresentable: "any",
  override({ zodSchema, jsonSchema }: { zodSchema: Node; jsonSchema: Record<string, unknown> }): void {
    const { def } = zodSchema._zod;
    const takesAnything = def.coerce || def.type === "catch" || def.in?._zod.def.type === "transform";
    const checks = [def, ...(def.checks ?? []).map((check) => check._zod.def)];
    if (!takesAnything && !checks.some(isInexpressible)) return;
    const kept = takesAnything ? ["default"] : ["default", "type"];
    for (const key of Object.keys(jsonSchema)) if (!kept.includes(key)) delete jsonSchema[key];
  },
} as const;

/** A GUID is reported as a UUID, which is stricter. */
function isInexpressible({ check, pattern, format }: Definition): boolean {
  return check === "overwrite" || Boolean(pattern?.flags) || format === "guid";
}
