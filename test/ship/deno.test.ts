import assert from "node:assert/strict";
import { existsSync, lstatSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { needs, until } from "../support/basics.ts";
import {
  assertDashboard,
  assertRunsNativeApplication,
  freshClone,
  NATIVE_APPLICATION,
  ok,
  SLOW,
  serving,
} from "./support.ts";

async function assertRunsDemo(t, command, clone) {
  const { url, stop } = await serving(t, command, clone);
  await until(async () => {
    const { queues } = await (await fetch(`${url}/v1/queues`)).json();
    return queues.every(({ jobs }) => jobs.completed > 0);
  });
  await assertDashboard(url);
  const { stdout, stderr } = await stop();
  assert.doesNotMatch(stdout + stderr, /NotCapable|Requires \w+ access|Warning|"level":"error"/);
}

describe("a fresh clone", needs("bun", "deno", "git"), () => {
  test("runs the demo with `deno task start`, on the listed permissions", SLOW, async (t) => {
    const clone = freshClone();
    await assertRunsDemo(t, ["deno", "task", "start"], clone);
    assert.ok(!existsSync(join(clone, "node_modules")));
  });

  test("runs the demo with `bun run start`, and Deno then leaves Bun's node_modules as it is", SLOW, async (t) => {
    const clone = freshClone();
    await assertRunsDemo(t, ["bun", "run", "start"], clone);
    const modules = join(clone, "node_modules");
    const entries = () => readdirSync(modules).map((name) => [name, lstatSync(join(modules, name)).ino]);
    const before = entries();
    await ok(["deno", "task", "millrace", "status", "--config", "examples/demo/millrace.config.ts"], clone);
    assert.deepEqual(entries(), before);
  });

  test("runs a native package on Deno in threads that end and restart", SLOW, async (t) => {
    const clone = freshClone();
    for (const [name, text] of Object.entries(NATIVE_APPLICATION)) writeFileSync(join(clone, name), text);
    const permissions = ["read", "write=.", "net", "env", "sys", "ffi"].map((name) => `--allow-${name}`);
    await assertRunsNativeApplication(t, ["deno", "run", ...permissions, "bin/millrace.js"], clone);
  });
});
