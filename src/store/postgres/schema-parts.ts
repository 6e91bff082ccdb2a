// A schema's SQL keeps each table and type beside the functions that use it. But a new store needs all of it, and an upgrade
// only the functions, which it replaces in place: that keeps their grants, and takes no lock that a producer could hold.

import { controlSchema } from "./control.ts";
import { jobsSchema } from "./jobs/index.ts";

export interface SchemaParts {
  /** Tables, indexes, sequences and types. */
  tables: string;
  /** Safe to run again. */
  functions: string;
  /** Triggers and rights, which name functions. */
  attachments: string;
}

/** One statement, with the comments before it. It ends at a semicolon that is in no comment and no function's body. */
const STATEMENT = /(?:--.*|\$\$[\s\S]*?\$\$|[^;])+;/g;

/** For a schema whose name is in quotes. */
export function schemaParts(schema: string): SchemaParts {
  const parts: SchemaParts = { tables: "", functions: "", attachments: "" };
  for (const [statement] of (controlSchema(schema) + jobsSchema(schema)).matchAll(STATEMENT)) {
    const code = statement.replace(/^(\s*--.*)*\s*/, "");
    if (/^(CREATE (CONSTRAINT )?TRIGGER|REVOKE) /.test(code)) parts.attachments += statement;
    else if (/^(CREATE OR REPLACE|DROP FUNCTION|DO) /.test(code)) parts.functions += statement;
    else parts.tables += statement;
  }
  return parts;
}
