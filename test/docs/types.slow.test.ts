// Compiles every TypeScript and JavaScript example, in one run of tsc with the repository's own strict options. Each is a
// module in a folder of its own, beside the files that its page has made so far.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import process from "node:process";
import { before, describe, it } from "node:test";
import { ROOT } from "../support/basics.ts";
import { COMPILED } from "./checks/examples.ts";
import { project } from "./checks/project.ts";
import { examplesIn, madeUpExample } from "./pages.ts";

/** Examples import these. They are large, so they are installed here and not with every checkout. */
const MORE_PACKAGES = { "@sentry/node": "11.27.0", "@opentelemetry/sdk-node": "0.302.0" };

const WRONG = [
  ["an undeclared name", /TS2304/, madeUpExample("ts", 'await client.enqueue("a", "b");')],
  ["an undeclared name in JavaScript", /TS2304/, madeUpExample("js", "consumer.close();")],
  ["a parameter with no type", /TS7006/, madeUpExample("ts", "export const hello = (data) => data;")],
  ["an export that millrace lacks", /TS2305/, madeUpExample("ts", 'export { nothing } from "millrace";')],
  ["a file that its page has not made", /TS2307/, madeUpExample("ts", 'export * from "./jobs.ts";')],
  [
    "a wrong use of an earlier file",
    /TS2322/,
    madeUpExample(
      "ts",
      'import { a } from "./a.ts";\nconst b: string = a;',
      "```ts file=a.ts\nexport const a = 1;\n```",
    ),
  ],
];

/** Gives a map from each example to tsc's errors in it. Errors in no example are under the key `undefined`. */
function compile(examples) {
  const files = { "examples/package.json": JSON.stringify({ type: "module", dependencies: MORE_PACKAGES }) };
  const modules = examples.map((example, index) => {
    const name = example.file ?? `example.${example.language}`;
    for (const [path, code] of Object.entries({ ...example.files, [name]: example.code })) {
      files[`examples/${index}/${path}`] = code;
    }
    return `examples/${index}/${name}`;
  });
  const tsconfig = {
    extends: join(ROOT, "tsconfig.json"),
    compilerOptions: { typeRoots: [join(ROOT, "node_modules")], moduleDetection: "force" },
    files: modules,
    include: [join(ROOT, "src/**/*.d.ts")],
  };
  const dir = project({ ...files, "tsconfig.json": JSON.stringify(tsconfig) });
  const bun = (cwd, ...args) => spawnSync(process.execPath, args, { cwd: join(dir, cwd), encoding: "utf8" });
  const install = bun("examples", "install", "--ignore-scripts");
  assert.equal(install.status, 0, install.stderr);

  const { stdout, stderr } = bun(".", join(ROOT, "node_modules/typescript/bin/tsc"), "--pretty", "false");
  const errors = `${stdout}${stderr}`.split(/\n(?! )/).filter(Boolean);
  return Map.groupBy(errors, (error) => examples[/^examples\/(\d+)\//.exec(error)?.[1]]);
}

describe("under strict tsc", () => {
  const examples = examplesIn(...COMPILED);
  let errors = new Map();
  before(() => {
    errors = compile([...examples, ...WRONG.map(([, , example]) => example)]);
    assert.deepEqual(errors.get(undefined) ?? [], []);
    // After one syntax error tsc checks no types at all, and the other examples would seem right.
    const found = examples.flatMap((example) =>
      (errors.get(example) ?? []).map((error) => `${example.title}: ${error}`),
    );
    assert.ok(errors.has(WRONG[0][2]), `no types were checked, because of:\n${found.join("\n")}`);
  });

  for (const example of examples) {
    it(`${example.title} compiles`, () => assert.deepEqual(errors.get(example) ?? [], []));
  }

  for (const [fault, code, example] of WRONG) {
    it(`an example with ${fault} is refused`, () => assert.match(errors.get(example)?.join() ?? "", code));
  }
});
