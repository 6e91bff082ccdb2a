import assert from "node:assert/strict";
import { copyFileSync, cpSync, existsSync, readdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { assertRunsProcessApplication, PROCESS_APPLICATION } from "../runner/shipped.ts";
import { folder, needs, until } from "../support/basics.ts";
import { atEnd, postgresStore, redisServer, redisStore } from "../support/manager.ts";
import { makeApp } from "../support/systems/apps.ts";
import {
  APPLICATION,
  assertDashboard,
  assertReloads,
  assertRunsApplication,
  assertRunsNativeApplication,
  freshClone,
  launch,
  lazily,
  NATIVE_APPLICATION,
  ok,
  resultOf,
  SLOW,
  serving,
} from "./support.ts";

/** The binary, once the checkout that it was built in is gone, and a copy of sharp from there. */
const built = lazily(async () => {
  const clone = freshClone();
  await ok(["bun", "run", "build"], clone);
  const [binary, sharp] = [join(folder(), "millrace"), folder()];
  copyFileSync(join(clone, "build/millrace"), binary);
  for (const name of ["sharp", "@img", "detect-libc", "semver"]) {
    cpSync(join(clone, "node_modules", name), join(sharp, "node_modules", name), { recursive: true });
  }
  rmSync(clone, { recursive: true });
  return { binary, sharp };
});

/** Neither Bun nor any other program is there to lean on. */
const BARE = { PATH: "" };

describe("the binary", needs("bun", "git"), () => {
  test("runs init and start alone in an empty folder, and serves the dashboard", SLOW, async (t) => {
    const [{ binary }, cwd] = [await built(), folder()];
    await ok([binary, "init"], cwd, BARE);
    const manager = await serving(t, [binary, "start"], cwd, BARE);
    assert.deepEqual(await resultOf([binary], cwd, ["hello", { name: "Ada" }], BARE), { greeting: "Hello, Ada!" });
    await assertDashboard(manager.url);
    assert.equal((await manager.stop()).code, 0);
  });

  test("scales a Laravel application's workers with the config that init writes", {
    ...SLOW,
    ...needs("redis-server", "laravel"),
  }, async (t) => {
    const [{ binary }, { url }] = [await built(), await redisServer(t)];
    const app = await makeApp("laravel", { url });
    await ok([binary, "init", "--for", "laravel"], app.dir, BARE);
    // The config would obey the tester's own variables, which could name a real Redis.
    const manager = await serving(t, [binary, "start"], app.dir, {
      ...app.fleet.env,
      REDIS_URL: app.observe.url,
      REDIS_PASSWORD: "",
    });
    // A manager that is killed leaves its workers running.
    atEnd(t, () => manager.stop());
    await app.push([{ seconds: 0 }]);
    await until(() => app.ledger()[0].runs[0]?.endedAtMs);
    assert.equal((await manager.stop()).code, 0);
  });

  test("loads TypeScript that imports packages and millrace itself", SLOW, async (t) => {
    await assertRunsApplication(t, [(await built()).binary], folder(APPLICATION), BARE);
  });

  test("runs workers as processes, from handlers on disk and from handlers compiled in", SLOW, async (t) => {
    const [{ binary }, sources, cwd] = [await built(), folder(PROCESS_APPLICATION), folder()];
    await assertRunsProcessApplication(t, [binary], sources, BARE);
    await ok([binary, "compile", "--out", join(cwd, "app")], sources, BARE);
    rmSync(sources, { recursive: true });
    await assertRunsProcessApplication(t, [join(cwd, "app")], cwd, BARE);
  });

  test("shows a failed job's own frames, and not those that called it", SLOW, async (t) => {
    const { binary } = await built();
    const cwd = folder({
      "millrace.config.json": JSON.stringify({ handlers: "./jobs.ts", jobs: { tries: 1 } }),
      "jobs.ts": 'export function save() { throw new Error("no"); }',
    });
    await serving(t, [binary, "start"], cwd, BARE);
    await ok([binary, "enqueue", "default", "save", "--id", "a"], cwd, BARE);
    const shown = await until(async () => {
      const text = await ok([binary, "jobs", "show", "default", "a"], cwd, BARE);
      return text.includes("stack:") && text;
    });
    assert.match(shown, /at save \(.*jobs\.ts:1:.*--json has the whole stack/s);
    assert.doesNotMatch(shown, /asCaller|callInScope/);
  });

  test("reloads code under dev", SLOW, async (t) => assertReloads(t, [(await built()).binary], folder(), BARE));

  test("works on Redis", { ...SLOW, ...needs("redis-server") }, async (t) => {
    const [{ binary }, cwd] = [await built(), folder(APPLICATION)];
    await assertRunsApplication(t, [binary], cwd, { MILLRACE_STORE: await redisStore() });
    assert.ok(!existsSync(join(cwd, ".millrace")));
  });

  test("works on Postgres", { ...SLOW, ...needs("postgres") }, async (t) => {
    const [{ binary }, cwd, env] = [await built(), folder(APPLICATION), { MILLRACE_STORE: await postgresStore() }];
    assert.match(await ok([binary, "migrate"], cwd, { ...BARE, ...env }), /^Set up/);
    await assertRunsApplication(t, [binary], cwd, env);
    assert.ok(!existsSync(join(cwd, ".millrace")));
  });

  test("names a package that the handlers import and nobody installed", SLOW, async () => {
    const files = {
      ...APPLICATION,
      "src/jobs.ts": 'import "@example/absent"; export function a() {}',
    };
    const [{ binary }, cwd] = [await built(), folder(files)];
    const { code, stderr } = await launch([binary, "compile"], cwd).exited;
    assert.match(stderr, /jobs\.ts:1: .*@example\/absent/);
    assert.equal(code, 2);
    assert.ok(!existsSync(join(cwd, "millrace-app")));
  });

  test(
    "compiles an application that runs without its sources, and reads the environment as it runs",
    SLOW,
    async (t) => {
      const [{ binary }, sources, cwd] = [await built(), folder(APPLICATION), folder()];
      await ok([binary, "compile", "--out", join(cwd, "app")], sources, BARE);
      rmSync(sources, { recursive: true });
      await assertRunsApplication(t, [join(cwd, "app")], cwd, { ...BARE, MOST_WORKERS: "3" });
      assert.deepEqual(readdirSync(cwd).sort(), [".millrace", "app"]);
    },
  );

  test("restarts a compiled application's workers, but refuses once its binary has been replaced", SLOW, async (t) => {
    const app = join(folder(), "app");
    const cwd = folder();
    await ok([(await built()).binary, "compile", "--out", app], folder(APPLICATION));
    await serving(t, [app, "start"], cwd);
    await ok([app, "restart", "--wait"], cwd);
    copyFileSync(app, `${app}.new`);
    renameSync(`${app}.new`, app);
    const { code, stdout, stderr } = await launch([app, "restart", "--wait"], cwd).exited;
    assert.match(stdout + stderr, /replace the process/);
    assert.equal(code, 1);
  });

  test("runs a native package in threads that end and restart", SLOW, async (t) => {
    const [{ binary, sharp }, cwd] = [await built(), folder(NATIVE_APPLICATION)];
    cpSync(sharp, cwd, { recursive: true });
    await assertRunsNativeApplication(t, [binary], cwd);
  });

  test("leaves a native package outside a compiled application", SLOW, async (t) => {
    const { binary, sharp } = await built();
    await ok([binary, "compile", "--external", "sharp", "--out", join(sharp, "app")], folder(NATIVE_APPLICATION));
    await assertRunsNativeApplication(t, [join(sharp, "app")], sharp);
  });
});
