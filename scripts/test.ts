// `bun run test [--bun | --deno] [PATH…]`: installs what the suites need, and runs them under Bun and then Deno.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { parseArgs, stripVTControlCharacters } from "node:util";
import { installTools } from "./test-tools.ts";

/** These start each runtime themselves, or drive a browser, so once is enough. */
const BUN_ONLY = ["test/ship", "test/dashboard", "test/docs", "test/workload"];

const { values, positionals } = parseArgs({
  options: { bun: { type: "boolean" }, deno: { type: "boolean" } },
  allowPositionals: true,
});
const paths = (positionals.length > 0 ? positionals : ["test"]).map((path) => `./${path}`);
const missing = installTools();
if (missing.length > 0 && process.env.CI) {
  console.error(`CI may skip nothing, but lacks ${missing.join(", ")}`);
  process.exit(1);
}

const scratch = mkdtempSync(join(tmpdir(), "millrace-tests-"));
const totals = { passed: 0, failed: 0, skipped: 0 };
let hasFailed = false;

/** `counts` find the numbers of passed, failed and skipped tests in the runner's closing lines. */
async function run([command = "", ...args]: string[], counts: Record<keyof typeof totals, RegExp>): Promise<void> {
  const child = spawn(command, args, {
    stdio: ["ignore", "pipe", "pipe"],
    env: { ...process.env, MILLRACE_TEST_DIR: scratch },
  });
  let tail = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      process.stdout.write(chunk);
      tail = (tail + chunk).slice(-2000);
    });
  }
  const [code] = await once(child, "close");
  hasFailed ||= code !== 0;
  for (const key of ["passed", "failed", "skipped"] as const) {
    totals[key] += Number(counts[key].exec(stripVTControlCharacters(tail))?.[1] ?? 0);
  }
}

if (!values.deno) {
  const counts = { passed: /^ *(\d+) pass$/m, failed: /^ *(\d+) fail$/m, skipped: /^ *(\d+) skip$/m };
  await run([process.execPath, "test", "--timeout", "180000", "--parallel=2", ...paths], counts);
}
const forDeno = paths.filter((path) => !BUN_ONLY.some((folder) => path.startsWith(`./${folder}`)));
if (!values.bun && !missing.includes("deno") && forDeno.length > 0) {
  const counts = { passed: /\| (\d+) passed/, failed: /\| (\d+) failed/, skipped: /\| (\d+) ignored/ };
  await run(
    ["deno", "test", "--allow-all", "--no-check", "--parallel", `--ignore=${BUN_ONLY.join(",")}`, ...forDeno],
    counts,
  );
}
rmSync(scratch, { recursive: true, force: true });

if (missing.length > 0) console.log(`\nSkipped: the tests that need ${missing.join(", ")}. Install that to run them.`);
console.log(`\n${totals.passed} passed, ${totals.failed} failed, ${totals.skipped} skipped`);
process.exit(hasFailed || (process.env.CI && totals.skipped > 0) ? 1 : 0);
