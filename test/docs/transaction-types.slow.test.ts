import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { needs, ROOT } from "../support/basics.ts";
import { projectOfRecipes } from "../support/recipes.ts";

test("the recipes for transactions compile against the drivers' own types", needs("bun"), () => {
  const compilerOptions = { typeRoots: [join(ROOT, "node_modules")], skipLibCheck: true, customConditions: ["bun"] };
  const tsconfig = JSON.stringify({ extends: join(ROOT, "tsconfig.json"), compilerOptions, include: ["*.ts"] });
  const packages = ["@types", "drizzle-orm", "hono", "kysely", "pg", "postgres"];
  const dir = projectOfRecipes(["docs/operations/postgres.md", "docs/guides/airlock.md"], packages, {
    "tsconfig.json": tsconfig,
  });
  const { stdout, status } = spawnSync("bun", ["x", "tsc", "-p", dir], { cwd: ROOT, encoding: "utf8" });
  assert.equal(status, 0, stdout);
});
