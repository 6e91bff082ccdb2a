import assert from "node:assert/strict";
import { join } from "node:path";
import { describe, it } from "node:test";
import { drizzle } from "drizzle-orm/node-postgres";
import { drizzle as drizzleOnPostgresJs } from "drizzle-orm/postgres-js";
import { Hono } from "hono";
import { CamelCasePlugin, Kysely, PostgresDialect } from "kysely";
import pg from "pg";
import postgres from "postgres";
import { airlockMiddleware, enqueue, jobTask } from "../../src/airlock/index.ts";
import { needs } from "../support/basics.ts";
import { atEnd, storeClient } from "../support/manager.ts";
import { projectOfRecipes } from "../support/recipes.ts";
import { sharedPostgres } from "../support/shared-postgres.ts";

const recipes = projectOfRecipes(
  ["docs/guides/transactions.md", "docs/guides/airlock.md"],
  ["drizzle-orm", "hono", "kysely"],
);

/** A store, and beside it an application with a table of users and pools of one connection. */
async function application(t) {
  const { url, schema, connection, query } = await sharedPostgres();
  const own = `app_${schema}`;
  await query(`CREATE SCHEMA ${own}; CREATE TABLE ${own}.users (email text PRIMARY KEY)`);
  const pool = new pg.Pool({ ...connection, max: 1, options: `-c search_path=${own}` });
  const sql = postgres({ ...connection, max: 1, transform: postgres.camel, connection: { search_path: own } });
  atEnd(t, () => Promise.all([pool.end(), sql.end()]));
  const jobs = storeClient(t, url);
  const stored = async () => ({
    users: (await query(`TABLE ${own}.users`)).map(({ email }) => email),
    jobs: (await jobs.listJobs("emails")).jobs.map(({ data }) => data.email),
  });
  return { pool, sql, jobs, stored };
}

const RECIPES = {
  pg: ["with-pg.ts", ({ pool }) => pool],
  "postgres.js": ["with-postgres.ts", ({ sql }) => sql],
  "Drizzle on pg": ["with-drizzle.ts", ({ pool }) => drizzle(pool)],
  "Drizzle on postgres.js": ["with-drizzle.ts", ({ sql }) => drizzleOnPostgresJs(sql)],
  Kysely: [
    "with-kysely.ts",
    ({ pool }) => new Kysely({ dialect: new PostgresDialect({ pool }), plugins: [new CamelCasePlugin()] }),
  ],
};

describe("the recipes for transactions", needs("postgres"), () => {
  for (const [name, [file, databaseOf]] of Object.entries(RECIPES)) {
    it(`add the user and the job, both or neither, with ${name}`, async (t) => {
      const { signUp } = await import(join(recipes, file));
      const app = await application(t);
      const email = "$1 '\"\\ é😀@example.com";
      const database = databaseOf(app);
      await signUp(database, app.jobs, email);
      await assert.rejects(signUp(database, app.jobs, email), (error) => (error.cause ?? error).code === "23505");
      assert.deepEqual(await app.stored(), { users: [email], jobs: [email] });
    });
  }

  it("flush a request's intents into its transaction, with Hono", async (t) => {
    const { inTransaction } = await import(join(recipes, "transaction.ts"));
    const { pool, jobs, stored } = await application(t);
    const welcome = jobTask("welcome", { queue: "emails" });
    const app = new Hono()
      .onError((_error, context) => context.body(null, 500))
      .use(airlockMiddleware({ executor: () => assert.fail("the outer scope took the job over") }))
      .use(inTransaction(pool, jobs))
      .post("/:email", async (context) => {
        const email = context.req.param("email");
        await context.var.tx.query("INSERT INTO users VALUES ($1)", [email]);
        enqueue(welcome, { email });
        if (email === "throws") throw new Error("broke");
        if (email === "bad-job") enqueue(jobTask("welcome", { queue: "no such queue" }));
        return context.body(null, email === "taken" ? 409 : 201);
      });
    const statuses = [];
    for (const email of ["throws", "bad-job", "taken", "ada"]) {
      statuses.push((await app.request(`/${email}`, { method: "POST" })).status);
    }
    assert.deepEqual(statuses, [500, 500, 409, 201]);
    assert.deepEqual(await stored(), { users: ["ada"], jobs: ["ada"] });
  });
});
