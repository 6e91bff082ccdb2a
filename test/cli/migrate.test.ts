import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { folder, freePort, needs, ROOT } from "../support/basics.ts";
import { cliIn } from "../support/cli.ts";
import { finished, quickConfig, startManager } from "../support/manager.ts";
import { PASSWORD } from "../support/postgres.ts";
import { sharedPostgres } from "../support/shared-postgres.ts";

const projectOn = (store) => cliIn(folder({ "millrace.config.json": JSON.stringify(quickConfig({ store })) }));

describe("millrace migrate, on Postgres", needs("postgres"), () => {
  it("makes the schema once, which status and doctor never do", async () => {
    const { url, schema } = await sharedPostgres();
    const cli = projectOn(url);
    assert.match(await cli.ok(["status"]), /work/);
    assert.match(await cli.ok(["doctor"]), /^ok +store: postgres:.*\nwarning +store: .*fsync off/m);
    assert.match(
      await cli.ok(["migrate"]),
      new RegExp(`^Set up postgres://127.0.0.1:\\d+/app \\(schema ${schema}\\), at format 1`),
    );
    const { from, to, changed } = await cli.json(["migrate"]);
    assert.deepEqual({ from, to, changed }, { from: 1, to: 1, changed: false });
  });

  it("prints SQL that, with the grants in the docs, lets a role that owns nothing run jobs", async (t) => {
    const { url, schema, query, admin } = await sharedPostgres();
    const role = `user_${schema}`;
    await admin(`CREATE ROLE ${role} LOGIN PASSWORD '${PASSWORD}'`);
    const store = url.replace("//app:", `//${role}:`);
    await query(
      await projectOn(`postgres://127.0.0.1:${await freePort()}/app?schema=${schema}`).ok(["migrate", "--sql"]),
    );
    const grants = readFileSync(join(ROOT, "docs/operations/postgres.md"), "utf8").match(/^GRANT .* TO shop;$/gm);
    for (const grant of grants) {
      assert.equal((await projectOn(store).run(["doctor"])).code, 1, `it lacks: ${grant}`);
      await query(grant.replace("millrace", schema).replace("shop", role));
    }
    await projectOn(store).ok(["doctor"]);
    const manager = await startManager(t, { store });
    assert.equal((await finished(manager, await manager.enqueue("work", "echo", 1, { key: "k" }))).result, 1);
  });

  it("fails with the cause, and without the password", async () => {
    const { url } = await sharedPostgres();
    const { code, stdout, stderr } = await projectOn(url.replace(PASSWORD, "wrong-secret")).run(["migrate"]);
    assert.deepEqual([code, /authentication failed/.test(stderr), /secret/.test(stdout + stderr)], [1, true, false]);
  });
});

it("millrace migrate says that the other stores need none, and touches nothing", async () => {
  for (const store of ["sqlite:jobs.db", `redis://127.0.0.1:${await freePort()}`]) {
    const cli = projectOn(store);
    assert.match(await cli.ok(["migrate"]), /^Nothing to do: .*by the first manager/);
    await cli.refuses(["migrate", "--sql"], 2, /--sql needs a Postgres store/);
    assert.deepEqual(readdirSync(cli.cwd), ["millrace.config.json"]);
  }
});
