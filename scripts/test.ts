// The test runner. It installs what the chosen suites need, starts the servers that they share, and runs each test file in
// a process of its own, several at once and the longest first. test-suites.ts says which suites there are.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import process from "node:process";
import { parseArgs } from "node:util";
import { endRunningSuites, runSuite, type SuiteResult, type TestResult } from "./test-process.ts";
import { findSuites, ON_POSTGRES, PROGRAM_OF, RUNTIMES, type Suite } from "./test-suites.ts";
import { installTools, preferCondaPackage } from "./test-tools.ts";

const USAGE = `bun run test [OPTION…] [PATH…]       the everyday suites, or all that are under the paths, on Bun
bun run test:all [OPTION…] [PATH…]   every suite, on each of its runtimes
  --bun, --deno   every suite of that runtime, and no other
  --node          the suites that run on a current Node, or any that are under the paths
  --rest          leave out the everyday suites
  --with PACKAGE  use this server from conda-forge, such as postgresql=18 or redis-server=6.2, in place of the machine's
  --jobs N        how many files run at once; a slow one counts twice (default: about two for each core, 16 at most)
  --limit N       the seconds that a test or a hook may take, unless it sets its own (default: 90, and 180 in a slow file)
  --list          name the suites and the programs that they need, and run nothing
  --verbose       show the output of suites that pass too, and the slowest tests`;

const TIMES_FILE = "node_modules/.cache/millrace-test-seconds.json";

function readCommandLine() {
  try {
    const flag = { type: "boolean" } as const;
    const text = { type: "string" } as const;
    const { values, positionals } = parseArgs({
      options: {
        all: flag,
        bun: flag,
        deno: flag,
        node: flag,
        rest: flag,
        list: flag,
        verbose: flag,
        with: text,
        jobs: text,
        limit: text,
      },
      allowPositionals: true,
    });
    for (const name of ["jobs", "limit"] as const) {
      if (!(Number(values[name] ?? 1) > 0)) throw new Error(`--${name} must be a number above 0`);
    }
    const isChosen = ({ runtime, isEveryday }: Suite) => {
      if (values.rest && isEveryday) return false;
      if (RUNTIMES.some((each) => values[each])) return values[runtime];
      return values.all || values.rest || (positionals.length > 0 ? runtime === "bun" : isEveryday);
    };
    const suites = positionals.length > 0 ? findSuites(positionals, values.node) : findSuites(["test"]);
    return { ...values, suites: suites.filter(isChosen) };
  } catch (error) {
    console.error(`${error instanceof Error ? error.message : error}\n\n${USAGE}`);
    process.exit(2);
  }
}

const titleOf = ({ runtime, file, part }: Suite) =>
  `${runtime.padEnd(4)} ${file}${part === "postgres" ? ON_POSTGRES : ""}`;

function summaryOf(tests: TestResult[]): string {
  const states = ["passed", "failed", "skipped"];
  return states.map((state) => `${tests.filter((test) => test.state === state).length} ${state}`).join(", ");
}

/** The server ends when this process does, since that closes its keeper's input. */
async function startSharedServer(script: string, variables: Record<string, string>): Promise<void> {
  const keeper = spawn(process.execPath, [join(import.meta.dirname, "../test/support", script)], {
    stdio: ["pipe", "pipe", "inherit"],
    env: { ...process.env, ...variables },
  });
  await Promise.race([once(keeper.stdout, "data"), once(keeper, "exit")]);
}

/** Runs the suites in order, as many at once as fit in `slots`. Most tests wait more than they compute, so a core has two. */
async function runInSlots(suites: Suite[], slots: number, run: (suite: Suite) => Promise<void>): Promise<void> {
  const running = new Map<Suite, Promise<unknown>>();
  const slotsOf = (some: Suite[]) => some.reduce((sum, { isSlow }) => sum + (isSlow ? 2 : 1), 0);
  for (const suite of suites) {
    while (running.size > 0 && slotsOf([...running.keys(), suite]) > slots) await Promise.race(running.values());
    running.set(
      suite,
      run(suite).finally(() => running.delete(suite)),
    );
  }
  await Promise.all(running.values());
}

function readTimes(): Record<string, number> {
  try {
    return JSON.parse(readFileSync(TIMES_FILE, "utf8"));
  } catch {
    return {};
  }
}

/** Longest first, so that no core idles at the end. Before a file has been timed, one that starts servers is taken to be long. */
function longestFirst(suites: Suite[], times: Record<string, number>): Suite[] {
  const guess = ({ bytes, programs }: Suite) => (bytes / 5000) * (programs.length > 0 ? 10 : 1);
  const secondsOf = (suite: Suite) => times[titleOf(suite)] ?? guess(suite);
  return suites.toSorted((a, b) => Number(b.isSlow) - Number(a.isSlow) || secondsOf(b) - secondsOf(a));
}

const { suites, ...options } = readCommandLine();
const programs = [...new Set(suites.flatMap((suite) => suite.programs))].sort();
if (options.list) {
  console.log([...suites.map(titleOf), `needs ${programs.join(", ") || "nothing"}`].join("\n"));
  process.exit(0);
}

if (options.with && !preferCondaPackage(options.with)) {
  console.error(`${options.with} could not be installed from conda-forge, which needs micromamba`);
  process.exit(2);
}
const missing = installTools(programs);
if (missing.length > 0 && process.env.CI) {
  console.error(`CI may skip nothing, but lacks ${missing.join(", ")}`);
  process.exit(1);
}
// Deno fetches its packages at first use, which would otherwise count against the first tests' time limits.
if (!missing.includes("deno") && suites.some(({ runtime }) => runtime === "deno")) {
  spawnSync("deno", ["install", "--quiet"], { stdio: "inherit", env: process.env, timeout: 600_000 });
}

// Node strips the source's types again in every process and thread, unless it may keep the result.
process.env.NODE_COMPILE_CACHE ??= resolve("node_modules/.cache/millrace-node-compiled");

const scratch = mkdtempSync(join(tmpdir(), "millrace-tests-"));
process.on("exit", () => {
  endRunningSuites();
  rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
});
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(130));

// Slow suites flood their stores, so they are not told of the shared servers, and each starts its own.
const slow = { MILLRACE_TEST_DIR: scratch, TEST_SHARED_REDIS_FILE: "", TEST_SHARED_POSTGRES_FILE: "" };
const quick = {
  MILLRACE_TEST_DIR: scratch,
  TEST_SHARED_REDIS_FILE: join(scratch, "shared-redis.json"),
  TEST_SHARED_POSTGRES_FILE: join(scratch, "shared-postgres.json"),
};
const sharedServers = Object.entries({ "redis-server": "shared-redis.ts", postgres: "shared-postgres.ts" }).filter(
  ([program]) =>
    !missing.includes(program) && suites.some(({ isSlow, programs }) => !isSlow && programs.includes(program)),
);
await Promise.all(sharedServers.map(([, script]) => startSharedServer(script, quick)));

const times = readTimes();
const tests: TestResult[] = [];
// The everyday suites wait the most, and leave room for one more.
const spareSlots = suites.every(({ isEveryday }) => isEveryday) ? 1 : 0;
const slots = Number(options.jobs ?? Math.min(16, 2 * availableParallelism() + spareSlots));
await runInSlots(longestFirst(suites, times), slots, async (suite) => {
  const result: SuiteResult = missing.includes(PROGRAM_OF[suite.runtime])
    ? { tests: [{ name: "all of its tests", state: "skipped", seconds: 0 }], output: "", seconds: 0 }
    : await runSuite(suite, suite.isSlow ? slow : quick, Number(options.limit ?? (suite.isSlow ? 180 : 90)));
  const hasFailed = result.tests.some(({ state }) => state === "failed");
  const title = titleOf(suite);
  if (hasFailed || options.verbose) console.log(`\n${result.output}`);
  console.log(`${hasFailed ? "FAIL" : "ok  "} ${title}: ${summaryOf(result.tests)} (${result.seconds.toFixed(1)} s)`);
  tests.push(...result.tests.map((test) => ({ ...test, name: `${title}: ${test.name}` })));
  times[title] = result.seconds;
});
if (existsSync("node_modules")) {
  mkdirSync(dirname(TIMES_FILE), { recursive: true });
  writeFileSync(TIMES_FILE, JSON.stringify(times));
}

function printList(heading: string, lines: string[]): void {
  if (lines.length > 0) console.log([`\n${heading}:`, ...lines].join("\n  "));
}

const namesOf = (state: TestResult["state"]) => tests.filter((test) => test.state === state).map(({ name }) => name);
const slowest = tests.toSorted((a, b) => b.seconds - a.seconds).slice(0, options.verbose ? 20 : 0);
printList(
  "Slowest",
  slowest.map(({ name, seconds }) => `${seconds.toFixed(1)} s  ${name}`),
);
printList(missing.length > 0 ? `Skipped (install ${missing.join(", ")} to run them)` : "Skipped", namesOf("skipped"));
printList("Failed", namesOf("failed"));
console.log(`\n${summaryOf(tests)}`);
process.exit(namesOf("failed").length > 0 || (process.env.CI && namesOf("skipped").length > 0) ? 1 : 0);
