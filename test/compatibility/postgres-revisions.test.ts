// Within a format, a Postgres store's functions are replaced in place, and the releases before must keep working on it.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { gunzipSync } from "node:zlib";
import { migrationOf } from "../../src/store/open.ts";
import { FORMAT, REVISION } from "../../src/store/postgres/schema.ts";
import { schemaParts } from "../../src/store/postgres/schema-parts.ts";
import { folder, needs, ROOT } from "../support/basics.ts";
import { postgresServer, storeClient } from "../support/manager.ts";
import { postgresProgram } from "../support/postgres.ts";

/** A released line never changes. */
const FUNCTIONS_BY_REVISION = { 2: "559cbe9646e2b50f", 3: "ba9f20cc9b689d5d" };

const psql = (url, ...args) =>
  execFileSync(postgresProgram("psql"), ["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", ...args, url]);
const migrate = async (url, schema = "millrace") => (await migrationOf({ type: "postgres", url, schema })).run();

/** A server that holds the sample, whose functions are those of the first revision. */
async function withFirstRevision(t) {
  const server = await postgresServer(t);
  const dump = gunzipSync(readFileSync(join(ROOT, "test/compatibility/samples/format-1.sql.gz")));
  psql(server.url, `--file=${join(folder({ "dump.sql": dump }), "dump.sql")}`);
  return server;
}

function definitionOf(url) {
  const dump = execFileSync(postgresProgram("pg_dump"), ["--schema=millrace", "--schema-only", "--no-owner", url]);
  return dump.toString().replace(/^\\(un)?restrict .*$/gm, "");
}

it("the functions have not changed without a new revision", () => {
  const hash = createHash("sha256").update(schemaParts('"millrace"').functions).digest("hex").slice(0, 16);
  assert.equal(hash, FUNCTIONS_BY_REVISION[REVISION], "raise REVISION in schema.ts, and add its line here");
});

it("an upgraded store is defined exactly as a new one", needs("postgres"), async (t) => {
  const { url, query } = await withFirstRevision(t);
  const first = await migrate(url);
  assert.deepEqual([first.from, first.to, first.changed, (await migrate(url)).changed], [1, FORMAT, true, false]);
  const upgraded = definitionOf(url);
  await query("DROP SCHEMA millrace CASCADE");
  await migrate(url);
  assert.equal(upgraded, definitionOf(url));
});

it("an upgrade keeps grants, and does not wait for a producer's open transaction", needs("postgres"), async (t) => {
  const { url, connection, admin } = await withFirstRevision(t);
  await admin(
    "CREATE ROLE billing; GRANT USAGE ON SCHEMA millrace TO billing; GRANT EXECUTE ON FUNCTION millrace.enqueue TO billing",
  );
  const { default: pg } = await import("pg");
  const producer = new pg.Client({ ...connection, user: "admin" });
  await producer.connect();
  const enqueue = (id) => producer.query("SELECT millrace.enqueue('work', 'echo', '1', $1)", [{ id }]);
  await producer.query("BEGIN; SET LOCAL ROLE billing");
  await enqueue("before");
  await migrate(url);
  await enqueue("after");
  await producer.query("COMMIT").finally(() => producer.end());
  const client = storeClient(t, url);
  for (const id of ["before", "after"]) assert.equal((await client.getJob("work", id)).state, "waiting");
});

it("a job is added, claimed and settled by the calls of the first revision", needs("postgres"), async (t) => {
  const { url, query } = await withFirstRevision(t);
  await migrate(url);
  const call = async (text, ...values) => (await query(`SELECT millrace.${text} AS answer`, values))[0].answer;
  const queue = JSON.stringify({ name: "old", sources: ["old"], lease_ms: 60_000, max_stalls: 1, keep_counts: [0, 0] });
  const rows = ["a", "b"].map((id) => ({ source: "old", id, name: "work", data: "1" }));
  assert.deepEqual(await call("add_to_inbox($1)", JSON.stringify(rows)), [true, true]);
  const [, , [[first, second]]] = JSON.parse(await call("claim($1, 5, 1000, 77, 'host')", queue));
  assert.deepEqual([first.slice(0, 4), Boolean(first[6]), second[0]], [["a", "work", "1", 1], false, "b"]);
  const settled = await call("settle($1, $2, $3, $3, $4, NULL)", queue, ["old"], ["[]"], ["0\n1", "a\nb", "77\n77"]);
  assert.deepEqual(settled, [0, 1]);
  assert.deepEqual(await query("SELECT FROM millrace.jobs WHERE source = 'old'"), []);
});

it("newer functions are used as they are", needs("postgres"), async (t) => {
  const { url, query } = await postgresServer(t);
  await migrate(url);
  await query("CREATE OR REPLACE FUNCTION millrace.revision() RETURNS int LANGUAGE sql AS 'SELECT 99'");
  assert.equal((await migrate(url)).changed, false);
  await query((await migrationOf({ type: "postgres", url })).sql);
  assert.deepEqual(await query("SELECT millrace.revision()"), [{ revision: 99 }]);
});
