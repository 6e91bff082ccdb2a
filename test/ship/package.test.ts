import assert from "node:assert/strict";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, test } from "node:test";
import { pathToFileURL } from "node:url";
import denoConfig from "../../deno.json" with { type: "json" };
import manifest from "../../package.json" with { type: "json" };
import { assertRunsProcessApplication, PROCESS_APPLICATION } from "../runner/shipped.ts";
import { findCurrentNode, folder, needs } from "../support/basics.ts";
import { postgresStore, redisStore } from "../support/manager.ts";
import {
  assertDashboard,
  assertReloads,
  freshClone,
  freshRepository,
  launch,
  lazily,
  ok,
  pathWith,
  resultOf,
  SLOW,
  serving,
} from "./support.ts";

const SPECIFIERS = Object.keys(manifest.exports).map((subpath) => `millrace${subpath.slice(1)}`);

const CONSUMER = {
  "millrace.config.ts": `
    import { defineConfig } from "millrace";
    export default defineConfig({ handlers: "./jobs.ts", queues: { default: { workers: { min: 0 } } } });`,
  "jobs.ts": `
    import type { Job } from "millrace";
    import { currentScope } from "millrace/airlock";
    export const double = (value: number, job: Job) => ({ value: value * 2, attempt: job.attempt, scoped: !!currentScope() });`,
  "entries.js": `
    for (const specifier of ${JSON.stringify(SPECIFIERS)}) {
      if (Object.keys(await import(specifier)).length > 0) console.log(specifier);
    }`,
  // Were a type missing, it would be \`any\`, and the expected errors would not come.
  "types.ts": `
    import { createClient, createManager } from "millrace";
    import { scope } from "millrace/airlock";
    import { fromBullMQ } from "millrace/bullmq";
    import { createControlPlane } from "millrace/control-plane";
    import { createTestManager } from "millrace/testing";
    import type * as jobs from "./jobs.ts";
    const client = createClient<typeof jobs>();
    export const { value }: { value: number } = await client.waitForResult("q", await client.enqueue("q", "double", 1));
    // @ts-expect-error
    client.enqueue("q", "double", "one");
    // @ts-expect-error
    createManager({ queues: { q: "no such profile" } });
    // @ts-expect-error
    export const text: string = await scope(() => 1);
    // @ts-expect-error
    fromBullMQ(1);
    // @ts-expect-error
    createControlPlane(1);
    // @ts-expect-error
    createTestManager(1);`,
  "producer.js": `
    import { createClient } from "millrace";
    import { enqueueWith, jobTask, queueExecutor, scope } from "millrace/airlock";
    const client = createClient({ url: process.argv[2] });
    await scope(() => enqueueWith({ id: "one" }, jobTask("double"), 4), { executor: queueExecutor(client, { queue: "default" }) });
    console.log((await client.waitForResult("default", "one")).value);
    await client.close();`,
};

const tarball = lazily(async () => {
  const [clone, destination] = [freshClone(), folder()];
  await ok(["bun", "pm", "pack", "--destination", destination], clone);
  rmSync(clone, { recursive: true });
  return join(destination, readdirSync(destination)[0]);
});

async function install(source) {
  const { typescript, "bun-types": bunTypes } = manifest.devDependencies;
  const own = { type: "module", devDependencies: { typescript, "bun-types": bunTypes } };
  const cwd = folder({ ...CONSUMER, "package.json": JSON.stringify(own) });
  await ok(["bun", "add", source], cwd);
  return cwd;
}

const fromTarball = lazily(async () => install(await tarball()));

const fromGit = lazily(async () => {
  const clone = await freshRepository();
  const cwd = await install(`git+${pathToFileURL(clone)}`);
  rmSync(clone, { recursive: true });
  return cwd;
});

async function assertRuns(t, { runtime, millrace, cwd, store = `sqlite:${join(folder(), "jobs.db")}` }) {
  assert.deepEqual((await ok([...runtime, "entries.js"], cwd)).trim().split("\n"), SPECIFIERS);
  const env = { MILLRACE_STORE: store };
  const manager = await serving(t, [...millrace, "start"], cwd, env);
  assert.deepEqual(await resultOf(millrace, cwd, ["double", 21], env), { value: 42, attempt: 1, scoped: true });
  await assertDashboard(manager.url);
  assert.equal((await manager.stop()).code, 0, manager.stderr);
}

function checkTypes(cwd, options) {
  const compilerOptions = { strict: true, noEmit: true, target: "ES2023", ...options };
  writeFileSync(join(cwd, "tsconfig.json"), JSON.stringify({ compilerOptions, include: ["*.ts"] }));
  return ok(["bun", "run", "tsc"], cwd);
}

const ON_BUN = { runtime: ["bun"], millrace: ["node_modules/.bin/millrace"] };
const DENO = ["deno", "run", ...["read", "write", "net", "env", "sys"].map((name) => `--allow-${name}`)];
const ON_DENO = { runtime: DENO, millrace: [...DENO, "npm:millrace"] };

describe("the packed package", needs("bun", "deno", "node", "git", "tar", "redis-server"), () => {
  test("holds the code, its built form and little else", SLOW, async () => {
    const files = (await ok(["tar", "-tzf", await tarball()])).trim().split("\n");
    const shipped = /^package\/((bin|dist|routes|src|workers)\/|(package\.json|LICENSE|(README|CHANGELOG)\.md)$)/;
    assert.deepEqual(
      files.filter((file) => !shipped.test(file)),
      [],
    );
    assert.ok(files.includes("package/CHANGELOG.md"));
  });

  test("runs jobs on Bun", SLOW, async (t) => assertRuns(t, { ...ON_BUN, cwd: await fromTarball() }));

  test("runs jobs on Deno", SLOW, async (t) => assertRuns(t, { ...ON_DENO, cwd: await fromTarball() }));

  test("runs jobs on Deno with Postgres", { ...SLOW, ...needs("postgres") }, async (t) => {
    await assertRuns(t, { ...ON_DENO, cwd: await fromTarball(), store: await postgresStore() });
  });

  test("runs jobs on Deno with Redis", SLOW, async (t) => {
    await assertRuns(t, { ...ON_DENO, cwd: await fromTarball(), store: await redisStore() });
  });

  test("runs workers as processes on Bun, Deno and Node", { ...SLOW, ...needs("current-node") }, async (t) => {
    const cwd = await install(await tarball());
    rmSync(join(cwd, "millrace.config.ts"));
    for (const [name, text] of Object.entries(PROCESS_APPLICATION)) writeFileSync(join(cwd, name), text);
    const bin = "node_modules/millrace/bin/millrace.js";
    for (const millrace of [
      ["bun", bin],
      ["deno", "run", "-A", "npm:millrace"],
      [findCurrentNode(), bin],
    ]) {
      await assertRunsProcessApplication(t, millrace, cwd, { MILLRACE_STORE: `sqlite:${join(folder(), "jobs.db")}` });
    }
  });

  test("compiles an application", SLOW, async (t) => {
    const cwd = folder();
    await ok([...ON_BUN.millrace, "compile", "--out", join(cwd, "app")], await fromTarball());
    await serving(t, ["./app", "start"], cwd);
    assert.equal((await resultOf(["./app"], cwd, ["double", 2])).value, 4);
  });

  test("has types for every entry point", SLOW, async () => {
    await checkTypes(await fromTarball(), { module: "NodeNext", types: ["node"], skipLibCheck: false });
  });

  test("has, beside each JavaScript file of the source, the declarations that its JSDoc gives", SLOW, async () => {
    const root = join(await fromTarball(), "node_modules/millrace");
    const declared = (path) => readFileSync(join(root, path), "utf8").replace(/\/\*.*?\*\/|\/\/[^\n]*|[\s;,]/gs, "");
    const scripts = readdirSync(join(root, "src"), { recursive: true }).filter((name) => name.endsWith(".js"));
    assert.ok(scripts.length > 0);
    for (const path of scripts.map((name) => `src/${name.replace(/js$/, "d.ts")}`)) {
      assert.equal(declared(path), declared(`dist/${path}`), path);
    }
  });

  test(
    "lets Node enqueue through the airlock and the HTTP client, and loads nothing of a manager's",
    SLOW,
    async (t) => {
      const cwd = await fromTarball();
      const { url } = await serving(t, [...ON_BUN.millrace, "start"], cwd, { MILLRACE_STORE: "sqlite::memory:" });
      const { output, modules } = await onNode(cwd, ["producer.js", url]);
      assert.equal(output, "8\n");
      assert.ok(modules.some((module) => module.endsWith("/client/http.js")));
      const heavy =
        /piscina|ioredis|bullmq|\/pg\/|nodemailer|\/hono\/|sqlite|\/store\/redis\/|\/routes\/|\/pool\/|\/serve\.js/;
      assert.deepEqual(
        modules.filter((module) => heavy.test(module)),
        [],
      );
    },
  );

  test("loads only the airlock for the airlock", SLOW, async () => {
    const { modules } = await onNode(await fromTarball(), ["--input-type=module", "-e", 'import "millrace/airlock"']);
    assert.ok(modules.length > 0);
    assert.deepEqual(
      modules.filter((module) => !/\/airlock\/|^node:|\[eval/.test(module)),
      [],
    );
  });

  test("lets Node enqueue in a transaction, and loads no other driver", { ...SLOW, ...needs("postgres") }, async () => {
    const script = `import { createClient } from "millrace";
      import pg from "pg";
      const [client, tx] = [createClient({ store: process.argv[1] }), new pg.Client(process.argv[1])];
      await tx.connect();
      await tx.query("BEGIN");
      const id = await client.enqueue("emails", "welcome", 1, { tx });
      await tx.query("COMMIT");
      console.log((await client.getJob("emails", id)).state);
      await Promise.all([client.close(), tx.end()]);`;
    const args = ["--input-type=module", "-e", script, await postgresStore()];
    const { output, modules } = await onNode(await fromTarball(), args);
    assert.equal(output, "waiting\n");
    assert.deepEqual(
      modules.filter((module) => /piscina|sqlite|ioredis|bullmq/.test(module)),
      [],
    );
  });

  test("loads no SQLite, pool or server for a client on Redis", SLOW, async () => {
    const script = `import { createClient } from "millrace";
      const client = createClient({ store: process.argv[1] });
      await client.queues();
      await client.close();`;
    const url = await redisStore();
    const { modules } = await onNode(await fromTarball(), ["--input-type=module", "-e", script, url]);
    assert.ok(modules.some((module) => module.includes("ioredis")));
    assert.deepEqual(
      modules.filter((module) => /piscina|sqlite|\/pg\/|\/routes\/|\/serve\.js/.test(module)),
      [],
    );
  });
});

const WHICH_RUNTIME = 'export const runtime = () => ("Bun" in globalThis ? "Bun" : "Node");';

describe("the package's command", needs("bun", "deno", "current-node", "git", "redis-server"), () => {
  const node = findCurrentNode();

  test("takes a new project from npm init to its first job by npx, with no Bun", SLOW, async (t) => {
    const path = pathWith(node, ...["npm", "npx"].map((name) => join(dirname(node), name)), "sh");
    const env = { ...path, npm_config_update_notifier: "false", npm_config_loglevel: "error" };
    // This is what `npm init --yes` writes from npm 11 on.
    const cwd = folder({ "package.json": '{ "type": "commonjs" }' });
    await ok(["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", await tarball()], cwd, env);
    const millrace = ["npx", "--no", "--", "millrace"];
    await ok([...millrace, "init"], cwd, env);
    const manager = await serving(t, [...millrace, "start"], cwd, env);
    assert.deepEqual(await resultOf(millrace, cwd, ["hello", { name: "Ada" }], env), { greeting: "Hello, Ada!" });
    const { stdout, stderr } = await manager.stop();
    assert.match(stdout, /stopping, as it got SIGTERM/);
    assert.equal(stderr, "");
  });

  test("runs jobs on Node with Postgres", { ...SLOW, ...needs("postgres") }, async (t) => {
    const on = { runtime: [node], millrace: [node, "node_modules/.bin/millrace"] };
    await assertRuns(t, { ...on, cwd: await fromTarball(), store: await postgresStore() });
  });

  test("runs jobs on Node with Redis", SLOW, async (t) => {
    const on = { runtime: [node], millrace: [node, "node_modules/.bin/millrace"] };
    await assertRuns(t, { ...on, cwd: await fromTarball(), store: await redisStore() });
  });

  for (const [what, millrace, programs, runtime] of [
    ["by bunx with no Node", ["bunx", "--no-install", "millrace"], ["bun", "bunx"], "Bun"],
    ["by its path where there are both", ON_BUN.millrace, [node, "bun"], "Bun"],
    ["by its path with no Bun", ON_BUN.millrace, [node], "Node"],
  ]) {
    test(`runs on ${runtime} ${what}`, SLOW, async (t) => {
      const [cwd, handlers] = [await fromTarball(), join(folder({ "jobs.mjs": WHICH_RUNTIME }), "jobs.mjs")];
      const store = `sqlite:${join(folder(), "jobs.db")}`;
      const env = { ...pathWith(...programs), MILLRACE_HANDLERS: handlers, MILLRACE_STORE: store };
      await serving(t, [...millrace, "start"], cwd, env);
      assert.equal(await resultOf(millrace, cwd, ["runtime"], env), runtime);
    });
  }

  test("reloads code under dev on Node and on Deno, which needs --allow-run for it", SLOW, async (t) => {
    const cwd = await fromTarball();
    await assertReloads(t, ON_BUN.millrace, cwd, pathWith(node));
    await assertReloads(t, [...DENO, "--allow-run", "npm:millrace"], cwd);
    const { code, stderr } = await launch([...ON_DENO.millrace, "dev"], cwd).exited;
    assert.deepEqual([code, /needs --allow-run/.test(stderr)], [2, true], stderr);
  });

  test("says which Node it needs on an older one, as a manager and a SQLite client do", SLOW, async () => {
    const dir = folder({ "older.cjs": 'Object.defineProperty(process.versions, "node", { value: "22.17.1" });' });
    const script = (code) => ["--input-type=module", "-e", `import * as millrace from "millrace"; ${code}`];
    for (const [what, args] of [
      ["the command", ["node_modules/.bin/millrace", "start"]],
      ["a manager", script('millrace.createManager({ handlers: "./jobs.ts" });')],
      ["a SQLite store", script('await millrace.createClient({ store: "sqlite::memory:" }).queues();')],
    ]) {
      const argv = [node, "--require", join(dir, "older.cjs"), ...args];
      const { code, stderr } = await launch(argv, await fromTarball()).exited;
      assert.ok(stderr.includes(`${what} needs Node 22.18 or later, and this is Node 22.17.1`), stderr);
      assert.notEqual(code, 0);
    }
  });
});

/** The oldest version that `engines` admits, for each runtime. */
const OLDEST = Object.entries(manifest.engines).map(([runtime, range]) => {
  const [major, minor = 0, patch = 0] = range.replace(">=", "").split(".");
  return [runtime, `${major}.${minor}.${patch}`];
});

// npm chooses and checks versions by the Node that runs it, so it is told that this is the oldest one.
const fromNpmOnOldestNode = lazily(async () => {
  const version = `v${Object.fromEntries(OLDEST).node}`;
  const cwd = folder({
    ...CONSUMER,
    "package.json": '{ "type": "module" }',
    "oldest.cjs": `Object.defineProperty(process, "version", { value: "${version}" });`,
  });
  const quietly = ["--ignore-scripts", "--no-audit", "--no-fund", "--no-update-notifier"];
  await ok(["npm", "install", "--engine-strict", ...quietly, await tarball()], cwd, {
    NODE_OPTIONS: "--require ./oldest.cjs",
  });
  return cwd;
});

describe("the package from npm --engine-strict on the oldest Node", needs("bun", "deno", "node", "npm", "git"), () => {
  test("has no dependency that asks for a newer runtime than its own engines do", SLOW, async () => {
    const lock = JSON.parse(readFileSync(join(await fromNpmOnOldestNode(), "package-lock.json"), "utf8"));
    const packages = Object.entries(lock.packages);
    assert.ok(packages.length > Object.keys(manifest.dependencies).length);
    const tooNew = packages.flatMap(([path, { engines = {} }]) =>
      OLDEST.filter(([runtime, version]) => !Bun.semver.satisfies(version, engines[runtime] ?? "*")).map(
        ([runtime]) => `${path} asks for ${runtime} ${engines[runtime]}`,
      ),
    );
    assert.deepEqual(tooNew, []);
  });

  test("lets Node enqueue through the airlock and the HTTP client", SLOW, async (t) => {
    const cwd = await fromNpmOnOldestNode();
    const { url } = await serving(t, [...ON_BUN.millrace, "start"], cwd, { MILLRACE_STORE: "sqlite::memory:" });
    assert.equal(await ok(["node", "producer.js", url], cwd), "8\n");
  });

  test("runs jobs on Bun and on Deno, with the older Hono that it gets", SLOW, async (t) => {
    for (const on of [ON_BUN, ON_DENO]) await assertRuns(t, { ...on, cwd: await fromNpmOnOldestNode() });
  });
});

// Deno cannot read a range with `||` in a checkout's package.json, so deno.json names one of its halves.
test("a checkout on Deno uses the newest Hono that package.json allows", () => {
  assert.equal(denoConfig.imports.hono, `npm:hono@${manifest.dependencies.hono.split(" || ").at(-1)}`);
});

describe("the package from a git URL", needs("bun", "git"), () => {
  test("runs jobs on Bun with no build", SLOW, async (t) => assertRuns(t, { ...ON_BUN, cwd: await fromGit() }));

  test("has types for every entry point", SLOW, async () => {
    const options = { module: "Preserve", target: "ESNext", allowImportingTsExtensions: true, skipLibCheck: true };
    await checkTypes(await fromGit(), { ...options, types: ["bun-types"] });
  });
});

/** Runs Node with a hook that notes each module that is imported. */
async function onNode(cwd, args) {
  const dir = folder({
    "register.mjs": 'import { register } from "node:module"; register("./hooks.mjs", import.meta.url);',
    "hooks.mjs": `import { appendFileSync } from "node:fs";
      export function load(url, context, next) {
        appendFileSync(new URL("./modules", import.meta.url), url + "\\n");
        return next(url, context);
      }`,
  });
  const output = await ok(["node", "--import", join(dir, "register.mjs"), ...args], cwd);
  return { output, modules: readFileSync(join(dir, "modules"), "utf8").trim().split("\n") };
}
