// The examples whose check needs a program of its own. SQL is run, and Ruby, PHP and Python get their own check of syntax.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { after, before, describe, it } from "node:test";
import { folder, needs } from "../support/basics.ts";
import { cliIn } from "../support/cli.ts";
import { startPostgres } from "../support/postgres.ts";
import { OTHER_LANGUAGES } from "./checks/examples.ts";
import { examplesIn, madeUpExample } from "./pages.ts";

const SYNTAX_CHECKS = {
  ruby: { options: needs("ruby"), command: ["ruby", "-c"], wrong: "def broken(" },
  // PHP takes whatever stands before its opening tag for text, and would pass it unread.
  php: { options: needs("php"), command: ["php", "-l"], wrong: "echo (;", opening: "<?php" },
  python: { options: needs("python3"), command: ["python3", "-m", "ast"], wrong: "def broken(" },
};

it("every language that is left to this file has a check here", () => {
  assert.deepEqual(["sql", ...Object.keys(SYNTAX_CHECKS)], OTHER_LANGUAGES);
});

for (const [language, { options, command, wrong, opening = "" }] of Object.entries(SYNTAX_CHECKS)) {
  const examples = examplesIn(language);
  const check = ({ code }) => {
    const input = code.startsWith(opening) ? code : `${opening}\n${code}`;
    const { status, stdout, stderr } = spawnSync(command[0], command.slice(1), { input, encoding: "utf8" });
    assert.equal(status, 0, `${stdout}${stderr}`);
  };
  describe(`in ${language}`, options, () => {
    for (const example of examples) it(`${example.title} has no syntax error`, () => check(example));
    it("a syntax error is refused", () =>
      assert.throws(() => check(madeUpExample(language, wrong)), /syntax ?error|parsing/i));
  });
}

describe("on a Postgres with millrace's schema", needs("postgres"), () => {
  const examples = examplesIn("sql");
  let server = null;
  before(async () => {
    server = await startPostgres();
    await cliIn(folder()).ok(["migrate", "--store", server.url]);
    // A reader already has the roles that the examples grant rights to.
    const grants = examples.flatMap(({ code }) => [...code.matchAll(/^GRANT [^;]* TO (\w+);/gm)]);
    for (const role of new Set(grants.map(([, name]) => name))) await server.admin(`CREATE ROLE ${role}`);
  });
  after(() => server?.stop());

  const check = ({ code }) => server.query(code);
  for (const example of examples) it(`${example.title} runs`, () => assert.doesNotReject(check(example)));

  it("a wrong call is refused", async () => {
    await assert.rejects(check(madeUpExample("sql", "SELECT millrace.enqueu('a', 'b', '{}');")), /does not exist/);
    await assert.rejects(
      check(madeUpExample("sql", `SELECT millrace.enqueue('a', 'b', '{}', '{"delay": 1}');`)),
      /delay/,
    );
  });
});
