import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { folder, needs, ROOT } from "../support/basics.ts";

const JOBS = `
  export async function resize(data: { url: string }, job: { id: string }) { return { width: 800 }; }
  export function tidy() {}
  export function setup() {}
  export function teardown() {}
  export const LIMIT = 5;`;

const USES = `
  import { createClient } from ${JSON.stringify(join(ROOT, "src/client/index.ts"))};
  const client = createClient<typeof import("./jobs.ts")>();
  const id = await client.enqueue("q", "resize", { url: "u" }, { priority: 1 });
  const text: string = id;
  const width: number = (await client.waitForResult("q", id)).width;
  const kept: number | undefined = (await client.getJob("q", id))?.result?.width;
  await client.getJob("q", "from a database");
  await client.enqueue("q", "tidy");
  await client.enqueueMany("q", [{ name: "tidy" }, { name: "resize", data: { url: "u" }, id: "a" }]);
  // @ts-expect-error
  await client.enqueue("q", "resise", { url: "u" });
  // @ts-expect-error
  await client.enqueue("q", "resize", { url: 1 });
  // @ts-expect-error
  await client.enqueue("q", "resize");
  // @ts-expect-error
  await client.enqueue("q", "setup");
  // @ts-expect-error
  await client.enqueue("q", "teardown");
  // @ts-expect-error
  await client.enqueue("q", "LIMIT");
  // @ts-expect-error
  await client.enqueueMany("q", [{ name: "resize", data: {} }]);
  // @ts-expect-error
  (await client.waitForResult("q", id)).height;

  const open = createClient<typeof import("./jobs.ts") & { default(data: number): string }>();
  const word: string = await open.waitForResult("q", await open.enqueue("q", "anything", 1));
  // @ts-expect-error
  await open.enqueue("q", "resize", 1);
  await createClient().enqueue("q", "anything", { at: "all" });
  await createClient().enqueueMany("q", [{ name: String(1) }]);

  await client.enqueue("q", "tidy", undefined, { key: "k", runAt: new Date(), id: "a", ifExists: "replace" });
  const batch = await client.enqueueBatch("q", [{ name: "tidy", key: "k" }], {
    onEnd: { name: "resize", data: { url: "u" }, queue: "other", tries: 2 },
  });
  const total: number | undefined = (await client.getBatch("q", batch.id))?.total;
  // @ts-expect-error
  await client.enqueueBatch("q", [{ name: "resize", data: {} }]);
  // @ts-expect-error
  await client.enqueueBatch("q", [{ name: "tidy", debounce: { key: "k", seconds: 1 } }]);
  // @ts-expect-error
  await client.enqueueBatch("q", [], { onEnd: { name: "resise" } });
  // @ts-expect-error
  await client.enqueueBatch("q", [], { onEnd: { name: "resize" } });
  // @ts-expect-error
  await client.enqueueBatch("q", [], { onEnd: { name: "tidy", delaySeconds: 1 } });
  await client.setRecurring("a", { cron: "@daily", queue: "q", name: "resize", data: { url: "u" }, key: "k" });
  await createClient().setRecurring("a", { cron: "@daily", queue: "q", name: "anything" });
  // @ts-expect-error
  await client.setRecurring("a", { cron: "@daily", queue: "q", name: "resize" });
  // @ts-expect-error
  await client.setRecurring("a", { queue: "q", name: "tidy" });
  await createClient().enqueueBatch("q", [{ name: "anything" }], { onEnd: { name: "else", data: 1 } });`;

const DECLARATIONS = `
  class Money { #cents = 1; toJSON() { return { cents: this.#cents, at: new Date() }; } }
  class User { name = "ada"; born = new Date(); greet() {} }
  class Refused extends Error { code = 7; }
  interface Tree { at: Date; children: Tree[] }
  type Nested = Date | Nested[] | { [key: string]: Nested };
  type Id = string & { brand: "id" };
  const hidden = Symbol();`;

/** What a handler returns, and the type of what arrives. */
const RESULTS = [
  ["new Date()", "string"],
  ["undefined", "null"],
  ["(() => {})()", "null"],
  ["1 as number | undefined", "number | null"],
  ["true as boolean", "boolean"],
  ['"a" as Id', "Id"],
  ["1 as unknown", "unknown"],
  ["1 as any", "any"],
  ["() => 1", "null"],
  ['new URL("http://a")', "string"],
  ["new Money()", "{ cents: number; at: string }"],
  ["new User()", "{ name: string; born: string }"],
  ["new Refused()", "{ code: number }"],
  ['{ name: "a", message: "b", at: new Date() }', "{ name: string; message: string; at: string }"],
  ["{ map: new Map([[1, 2]]), set: new Set([1]), pattern: /a/ }", "{ map: {}; set: {}; pattern: {} }"],
  ["new Uint8Array(2)", "Record<string, number>"],
  ['Buffer.from("a")', '{ type: "Buffer"; data: number[] }'],
  ["{ a: 1, gone: undefined, run() {}, [hidden]: 1, mark: hidden, kind: User }", "{ a: number }"],
  ["{ at: undefined } as { at: Date | undefined; to?: Date | null }", "{ at?: string; to?: string | null }"],
  ["{ at: new Date(), rest: 1 as unknown }", "{ at: string; rest: unknown }"],
  ["{ a: new Date() } as Record<string, Date | undefined>", "Record<string, string>"],
  ["[new Date(), undefined]", "(string | null)[]"],
  ["[new Date(), undefined, 1] as [Date, undefined, number]", "[string, null, number]"],
  ["{ ok: false } as { ok: true; at: Date } | { ok: false }", "{ ok: true; at: string } | { ok: false }"],
];

function assertCompiles(files) {
  const compilerOptions = { typeRoots: [join(ROOT, "node_modules")] };
  const include = ["*.ts", join(ROOT, "src/**/*.d.ts")];
  const dir = folder({
    ...files,
    "package.json": '{"type":"module"}',
    "tsconfig.json": JSON.stringify({ extends: join(ROOT, "tsconfig.json"), compilerOptions, include }),
  });
  const { stdout, status } = spawnSync("bun", ["x", "tsc", "-p", dir], { cwd: ROOT, encoding: "utf8" });
  assert.equal(status, 0, stdout);
}

test("names, data and results are typed from the handlers' signatures", needs("bun"), () => {
  assertCompiles({ "jobs.ts": JOBS, "uses.ts": USES });
});

test("a result's type is that of what arrives after JSON", needs("bun"), () => {
  const handlers = RESULTS.map(([returned], index) => `export const h${index} = async () => (${returned});`);
  const jobs = [DECLARATIONS, ...handlers].join("\n");
  // Bun runs the handlers, so that the types are also held against what really arrives.
  const program = `import { toJson } from ${JSON.stringify(join(ROOT, "src/model/json/json.ts"))}; ${jobs}
    for (const handler of [${RESULTS.map((_, index) => `h${index}`)}]) console.log(toJson(await handler(), "result"));`;
  const run = spawnSync("bun", [join(folder({ "run.ts": program }), "run.ts")], { encoding: "utf8" });
  const arrived = run.stdout.trim().split("\n");
  assert.equal(arrived.length, RESULTS.length, run.stderr);
  const checks = RESULTS.map(([, type], index) => {
    return `const r${index} = await client.waitForResult("q", await client.enqueue("q", "h${index}"));
      true satisfies Same<typeof r${index}, ${type}>; ${type === "Id" ? "" : `(${arrived[index]}) satisfies ${type};`}`;
  });
  assertCompiles({
    "jobs.ts": `${jobs}
      export type { Id };
      export const tree = (): Tree => ({ at: new Date(), children: [] });
      export const nested = (): Nested => [];`,
    "uses.ts": `import { createClient } from ${JSON.stringify(join(ROOT, "src/client/index.ts"))};
      import type { Id } from "./jobs.ts";
      type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
      const client = createClient<typeof import("./jobs.ts")>();
      ${checks.join("\n")}
      const tree = (await client.getJob("q", await client.enqueue("q", "tree")))?.result;
      tree?.children[0]?.children[0]?.at satisfies string | undefined;
      type Arrived = string | Arrived[] | { [key: string]: Arrived };
      (await client.waitForResult("q", await client.enqueue("q", "nested"))) satisfies Arrived;`,
  });
});
