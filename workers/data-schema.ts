import { MillraceError } from "../src/model/errors.ts";
import { SCHEMA_REPORT_OPTIONS } from "../src/model/json/schema-report.ts";

interface Issue {
  message: string;
  path?: readonly (PropertyKey | { key: PropertyKey })[];
}

type Verdict = { value: unknown; issues?: undefined } | { issues: readonly Issue[] };

/** The Standard Schema face of a zod schema. Using it leaves the choice of zod's version to the handlers. */
export interface DataSchema {
  "~standard"?: {
    validate(value: unknown): Verdict | Promise<Verdict>;
    jsonSchema?: { input(options: { target: string; libraryOptions: object }): Record<string, unknown> };
  };
}

/** Undefined for a schema that JSON Schema cannot express; only the worker checks that one. */
export function jsonSchemaOf(schema: DataSchema): Record<string, unknown> | undefined {
  try {
    return schema["~standard"]?.jsonSchema?.input({ target: "draft-2020-12", libraryOptions: SCHEMA_REPORT_OPTIONS });
  } catch {
    return undefined;
  }
}

/** The data as the schema gives it back, with its defaults and transforms. Throws, or rejects, when it does not fit. */
export function parseData(schema: DataSchema, name: string, data: unknown): unknown {
  const standard = schema["~standard"];
  if (!standard) throw new MillraceError("invalid", `${name}.schema is not a zod schema`);
  const accept = (verdict: Verdict) => {
    if (!verdict.issues) return verdict.value;
    const problems = verdict.issues.slice(0, 5).map(({ message, path = [] }) => {
      const keys = path.map((part) => String(typeof part === "object" ? part.key : part));
      return `${["data", ...keys].join(".")}: ${message}`;
    });
    throw new MillraceError("invalid", `the data does not fit the schema of ${name}: ${problems.join("; ")}`);
  };
  const verdict = standard.validate(data);
  return verdict instanceof Promise ? verdict.then(accept) : accept(verdict);
}
