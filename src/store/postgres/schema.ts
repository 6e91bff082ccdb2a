import { MillraceError, messageOf } from "../../model/errors.ts";
import type { Query } from "./database.ts";
import type { Address } from "./link/address.ts";
import { sqlStateOf } from "./link/errors.ts";
import { schemaParts } from "./schema-parts.ts";

/** Of the tables and types, and of what their rows mean. A millrace refuses a newer one. */
export const FORMAT = 1;

/**
 * Of the functions. Raise it with any change to them. A millrace replaces older ones, and uses newer ones as they are. So
 * within a format every call that a release makes must keep working, and then a deploy can mix releases, or be rolled back.
 */
export const REVISION = 3;

const NOT_OURS = "holds tables or functions that are not millrace's; give millrace a schema of its own";

/** Whether the schema has millrace's mark, whether it holds anything (all that it holds depends on it), and its revision. */
const describe = (name: string) => `SELECT
    EXISTS (SELECT FROM pg_class WHERE relnamespace = found.oid AND relname = 'millrace_format') AS is_ours,
    EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = found.oid
      AND classid <> 'pg_default_acl'::regclass) AS is_used,
    coalesce((SELECT substring(prosrc FROM '[0-9]+')::int FROM pg_proc WHERE pronamespace = found.oid AND proname = 'revision'), 1) AS revision
  FROM pg_namespace AS found WHERE nspname = '${name}'`;

export interface SchemaVersion {
  /** 0 if there is no schema, or it is empty. */
  format: number;
  isUpToDate: boolean;
}

/** Rejects for a schema that this millrace must not touch. */
export async function readVersion(query: Query, { schemaName, description }: Address): Promise<SchemaVersion> {
  const [found] = await query<{ is_ours: boolean; is_used: boolean; revision: number }>(describe(schemaName));
  if (!found?.is_used) return { format: 0, isUpToDate: false };
  if (!found.is_ours) throw new MillraceError("config", `the schema ${schemaName} at ${description} ${NOT_OURS}`);
  const [row] = await query<{ version: number }>(`SELECT version FROM "${schemaName}".millrace_format`);
  if (row && row.version <= FORMAT) {
    return { format: row.version, isUpToDate: row.version === FORMAT && Number(found.revision) >= REVISION };
  }
  const problem = `has format ${row?.version ?? "unknown"}, and this millrace knows only ${FORMAT}`;
  throw new MillraceError("config", `the store at ${description} ${problem}; upgrade millrace`);
}

/** Makes or upgrades the schema if it needs that, and resolves to the version that it had. */
export async function migrate(query: Query, address: Address): Promise<SchemaVersion> {
  try {
    const version = await readVersion(query, address);
    if (version.isUpToDate) return version;
    // Whatever the server's default is, the statement must see what another manager made while it waited for the lock.
    await query(`BEGIN ISOLATION LEVEL READ COMMITTED; ${migrationSql(address.schemaName)} COMMIT`);
    return version;
  } catch (error) {
    if (sqlStateOf(error) !== "42501" || !(error instanceof Error)) throw error;
    const problem = `this role cannot set up the store at ${address.description}: ${messageOf(error.cause)}`;
    throw new MillraceError(
      "config",
      `${problem}. Run \`millrace migrate\` as one that can, and grant this one its use`,
    );
  }
}

/** One statement that makes the schema, or brings it up to date. It is safe to repeat. */
export function migrationSql(schemaName: string): string {
  const schema = `"${schemaName}"`;
  const { tables, functions, attachments } = schemaParts(schema);
  const runIf = (condition: string, sql: string) =>
    `IF ${condition} THEN EXECUTE $step$\n${sql.trim()}\n$step$; END IF;`;
  const revision = `CREATE OR REPLACE FUNCTION ${schema}.revision() RETURNS int LANGUAGE sql AS 'SELECT ${REVISION}';`;
  return `-- Brings millrace's schema to format ${FORMAT}, and its functions to revision ${REVISION}. It changes nothing if that has been done.
DO $migration$
DECLARE
  state record;
  format int;
BEGIN
PERFORM pg_advisory_xact_lock(hashtextextended('${schema}.millrace_format', 0));
${describe(schemaName)} INTO state;
IF NOT FOUND THEN CREATE SCHEMA ${schema}; END IF;
IF state.is_ours IS NOT TRUE THEN
  IF state.is_used THEN RAISE 'the schema ${schemaName} ${NOT_OURS.replaceAll("'", "''")}'; END IF;
  CREATE TABLE ${schema}.millrace_format (version int PRIMARY KEY);
  INSERT INTO ${schema}.millrace_format VALUES (0);
END IF;
SELECT version INTO STRICT format FROM ${schema}.millrace_format;
IF format > ${FORMAT} THEN RAISE 'the schema ${schemaName} has format %, which is newer than ${FORMAT}', format; END IF;

${runIf("format = 0", tables)}

${runIf(`format = 0 OR state.revision < ${REVISION}`, `${functions}\n${revision}`)}

${runIf("format = 0", `${attachments}\nUPDATE ${schema}.millrace_format SET version = ${FORMAT};`)}
END $migration$;
`;
}
