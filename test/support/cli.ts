import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { join } from "node:path";
import process from "node:process";
import { folder, freePort, ROOT, RUNTIME, until } from "./basics.ts";

export const MILLRACE = [...RUNTIME, join(ROOT, "src/cli/main.ts")];

/** Starts the CLI as a real process, free of the tester's own MILLRACE_ variables. `output` fills as it runs. */
export function launch(args, { cwd = folder(), env = {}, input = "" } = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(MILLRACE_|VISUAL$|EDITOR$)/.test(name));
  const [program, ...rest] = MILLRACE;
  const child = spawn(program, [...rest, ...args], { cwd, env: { ...Object.fromEntries(inherited), ...env } });
  const output = { stdout: "", stderr: "" };
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      output[stream] += text;
    });
  }
  child.stdin.on("error", () => {}).end(input);
  const exited = new Promise((resolve) => child.on("close", (code) => resolve({ code, ...output })));
  const stop = () => {
    child.kill();
    return exited;
  };
  return { child, output, exited, stop };
}

/** Ways to run the CLI in one folder. */
export function cliIn(cwd) {
  const run = (args, options) => launch(args, { cwd, ...options }).exited;
  const ok = async (args, options) => {
    const { code, stdout, stderr } = await run(args, options);
    assert.equal(code, 0, stderr);
    return stdout;
  };
  return {
    cwd,
    run,
    ok,
    launch: (args, options) => launch(args, { cwd, ...options }),
    json: async (args, options) => JSON.parse(await ok([...args, "--json"], options)),
    async refuses(args, expectedCode, message, options) {
      const { code, stderr } = await run(args, options);
      assert.match(stderr, message);
      assert.doesNotMatch(stderr, /^\s+at /m);
      assert.equal(code, expectedCode, stderr);
    },
  };
}

/** Runs `work` beside a real `millrace start` in the folder. */
export async function withManager(cli, work) {
  const port = String(await freePort());
  const manager = cli.launch(["start", "--port", port]);
  try {
    await until(async () => {
      assert.equal(manager.child.exitCode, null, manager.output.stderr);
      const response = await fetch(`http://127.0.0.1:${port}/readyz`).catch(() => undefined);
      await response?.text();
      return response?.ok;
    });
    await work({ port, manager });
  } finally {
    await manager.stop();
  }
}
