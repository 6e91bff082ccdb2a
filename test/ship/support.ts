import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import process from "node:process";
import { folder, freePort, ROOT, until } from "../support/basics.ts";
import { atEnd } from "../support/manager.ts";

export const SLOW = { timeout: 300_000 };

const inherited = Object.entries(process.env).filter(([name]) => !/^(MILLRACE_|GIT_|NODE_PATH$)/.test(name));
export const ENVIRONMENT = { ...Object.fromEntries(inherited), NO_COLOR: "1" };

/** What a clone would hold if all of the working tree were committed. */
export function freshClone() {
  const clone = folder();
  const listing = execFileSync("git", ["ls-files", "-coz", "--exclude-standard"], { cwd: ROOT, encoding: "utf8" });
  for (const file of listing.split("\0")) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(clone, file));
  }
  return clone;
}

/** A git repository whose one commit holds all of the working tree. */
export async function freshRepository() {
  const clone = freshClone();
  const git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"];
  for (const args of [["init"], ["add", "--all"], ["commit", "--message", "All"]]) await ok([...git, ...args], clone);
  return clone;
}

/** Makes a value at the first call only. */
export function lazily(make) {
  let value = null;
  return () => (value ??= make());
}

/** A process in a group of its own, so that a task runner's children can be ended with it. */
export function launch([program, ...args], cwd, env = {}) {
  const options = { cwd, env: { ...ENVIRONMENT, ...env }, stdio: ["ignore", "pipe", "pipe"], detached: true };
  const child = spawn(program, args, options);
  const running = { child, stdout: "", stderr: "" };
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      running[stream] += text;
    });
  }
  running.exited = once(child, "close").then(([code]) => ({ ...running, code }));
  running.stop = (signal = "SIGTERM") => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, signal);
    return running.exited;
  };
  return running;
}

/** Resolves to the output of a command that must succeed. */
export async function ok(argv, cwd, env = {}) {
  const { code, stdout, stderr } = await launch(argv, cwd, env).exited;
  assert.equal(code, 0, `${argv.join(" ")}\n${stdout}${stderr}`);
  return stdout;
}

/** Starts a command that serves on MILLRACE_PORT, and resolves once it is ready. */
export async function serving(t, argv, cwd, env = {}, probe = "/readyz") {
  const port = String(await freePort());
  const running = launch(argv, cwd, { MILLRACE_PORT: port, PORT: port, ...env });
  atEnd(t, () => running.stop("SIGKILL"));
  const url = `http://127.0.0.1:${port}`;
  await until(async () => {
    assert.equal(running.child.exitCode, null, running.stdout + running.stderr);
    const response = await fetch(url + probe).catch(() => undefined);
    await response?.text();
    return response?.ok;
  }, 120);
  return Object.assign(running, { url });
}

/** Enqueues with the CLI, and resolves to what the job returned. */
export async function resultOf(millrace, cwd, [name, data = null], env = {}) {
  const argv = [...millrace, "enqueue", "default", name, JSON.stringify(data), "--wait"];
  return JSON.parse(await ok(argv, cwd, env));
}

/** Variables for a machine that has only these programs, each given by its name or its path. */
export function pathWith(...programs) {
  const bin = folder();
  for (const program of programs) {
    // `bunx` is Bun under another name, and not every way of installing Bun makes that link.
    const target = program === "bunx" ? "bun" : program;
    const path = execFileSync("sh", ["-c", 'command -v "$0"', target], { encoding: "utf8" }).trim();
    symlinkSync(path, join(bin, basename(program)));
  }
  return { PATH: bin };
}

/** Changes the handlers under `millrace dev`, and sees the new code run. */
export async function assertReloads(t, millrace, cwd, env = {}) {
  const handlers = join(folder({ "jobs.mts": "export const version = (): number => 1;" }), "jobs.mts");
  const variables = { ...env, MILLRACE_HANDLERS: handlers, MILLRACE_STORE: `sqlite:${join(folder(), "jobs.db")}` };
  const dev = await serving(t, [...millrace, "dev"], cwd, variables);
  writeFileSync(handlers, "export const version = (): number => 2;");
  await until(() => dev.stdout.includes("has the new code"));
  assert.equal(await resultOf(millrace, cwd, ["version"], variables), 2);
  assert.equal((await dev.stop()).code, 0, dev.stderr);
}

/** Fetches the page and every module that a browser would. */
export async function assertDashboard(url) {
  const text = async (path) => {
    const response = await fetch(url + path);
    assert.equal(response.status, 200, path);
    return response.text();
  };
  assert.match(await text("/"), /\.uplot/);
  const modules = new Set(["main.js"]);
  for (const name of modules) {
    const source = await text(`/_dashboard/${name}`);
    const code = source.replace(/\/\*\* @import .*/g, "");
    for (const [, imported] of code.matchAll(/from ?"\.\/([\w.-]+)"/g)) modules.add(imported);
  }
  assert.ok(modules.has("preact.mjs"));
}

/** An application that imports millrace, a file of its own and two packages, one of each kind of module. */
export const APPLICATION = {
  "millrace.config.ts": `
    import { defineConfig } from "millrace";
    const max: number = Number(process.env.MOST_WORKERS ?? 2);
    export default defineConfig({
      handlers: "./src/jobs.ts",
      middleware: "./src/middleware.ts",
      queues: { default: { workers: { min: 0, max } } },
    });`,
  "src/middleware.ts": `
    import type { Middleware } from "millrace";
    const signing: Middleware = async (job, next) => (job.name === "note" ? \`\${await next()}, signed\` : next());
    export default signing;`,
  "src/jobs.ts": `
    import { isMainThread } from "node:worker_threads";
    import { enqueueWith } from "millrace/airlock";
    import shout from "shout";
    import { twice } from "twice";
    import { GREETING } from "./words.ts";
    export const setup = () => "ready";
    export const note = (data: string) => data;
    export function greet(name: string, job: { id: string; context: string }) {
      enqueueWith({ id: "note-" + name }, note, name);
      return { text: twice(shout(GREETING + name)), context: job.context, isMainThread };
    }
    export default (_: unknown, job: { name: string }) => job.name + " in " + process.env.NODE_ENV;`,
  "src/words.ts": 'export const GREETING: string = "hi ";',
  "node_modules/shout/package.json": '{ "name": "shout", "main": "lib.js" }',
  "node_modules/shout/lib.js": "module.exports = (text) => text.toUpperCase();",
  "node_modules/twice/package.json": '{ "name": "twice", "type": "module", "exports": "./lib.js" }',
  "node_modules/twice/lib.js": "export const twice = (text) => [text, text];",
};

/** Runs APPLICATION's jobs, with `millrace` as the command. */
export async function assertRunsApplication(t, millrace, cwd, env = {}) {
  const manager = await serving(t, [...millrace, "start"], cwd, { NODE_ENV: "staging", ...env });
  const greeting = await resultOf(millrace, cwd, ["greet", "ada"], env);
  assert.deepEqual(greeting, { text: ["HI ADA", "HI ADA"], context: "ready", isMainThread: false });
  const read = async (path) => (await fetch(`${manager.url}/v1/queues/default${path}`)).json();
  await until(async () => (await read("/jobs/note-ada")).result === "ada, signed");
  assert.equal(await resultOf(millrace, cwd, ["other"], env), "other in staging");
  assert.equal((await read("")).workers.max, Number(env.MOST_WORKERS ?? 2));
  await assertDashboard(manager.url);
  assert.equal((await manager.stop()).code, 0, manager.stderr);
}

/** sharp in threads that end after each job, so that the addon is loaded and unloaded again and again. */
export const NATIVE_APPLICATION = {
  "millrace.config.json": JSON.stringify({
    handlers: "./jobs.ts",
    scaling: { intervalSeconds: 0.1 },
    queues: { default: { workers: { min: 0, max: 2, maxJobs: 1 } } },
  }),
  "jobs.ts": `
    import { threadId } from "node:worker_threads";
    import sharp from "sharp";
    export async function shrink(width: number) {
      const image = sharp({ create: { width: 64, height: 64, channels: 3, background: "teal" } });
      const { info } = await image.resize(width).png().toBuffer({ resolveWithObject: true });
      return { width: info.width, threadId };
    }`,
};

export async function assertRunsNativeApplication(t, millrace, cwd) {
  const manager = await serving(t, [...millrace, "start"], cwd);
  const threads = new Set();
  for (const width of [8, 16, 32]) {
    const result = await resultOf(millrace, cwd, ["shrink", width]);
    assert.equal(result.width, width);
    threads.add(result.threadId);
  }
  assert.equal(threads.size, 3);
  assert.equal((await manager.stop()).code, 0, manager.stderr);
}
