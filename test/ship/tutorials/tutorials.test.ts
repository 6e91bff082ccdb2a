// Follows each tutorial as a newcomer would, after each way of installing that docs/guides/install.md gives.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, symlinkSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { describe, test } from "node:test";
import { findCurrentNode, folder, needs, ROOT } from "../../support/basics.ts";
import { ENVIRONMENT, freshRepository, lazily, ok, pathWith, SLOW } from "../support.ts";
import { follow } from "./follow.ts";
import { commandsUnder } from "./steps.ts";
import { runIn } from "./terminal.ts";

const page = (path) => readFileSync(join(ROOT, "docs", path), "utf8");
const install = (heading) => commandsUnder(page("guides/install.md"), heading);

const TOOLS = ["sh", "mkdir", "cp", "git", "curl", "redis-server"];

const repository = lazily(freshRepository);

/** A new user's shell, after these commands. Its home has a clone, and the tester's own registry settings and package caches. */
async function newHome(commands = "") {
  const home = folder();
  await ok(["git", "clone", await repository(), join(home, "millrace")]);
  for (const name of [".npmrc", ".bunfig.toml", ".npm"]) {
    if (existsSync(join(homedir(), name))) symlinkSync(join(homedir(), name), join(home, name));
  }
  const env = {
    // These variables would send `bun link` to the tester's own folders.
    ...Object.fromEntries(Object.entries(ENVIRONMENT).filter(([name]) => !/^(BUN_INSTALL|XDG_)/.test(name))),
    BUN_INSTALL_CACHE_DIR: execFileSync("bun", ["pm", "cache"], { cwd: ROOT, encoding: "utf8" }).trim(),
    HOME: home,
    PATH: `${home}/.bun/bin:${home}/.local/bin:${pathWith("bun", ...TOOLS).PATH}`,
  };
  await runIn({ cwd: home, env }, commands);
  return env;
}

const [pack, addTarball] = install("From a tarball");
const withTarball = lazily(() => newHome(pack));

const WAYS = {
  "a fresh clone": { environment: lazily(() => newHome(install("From a checkout")[0])) },
  "the tarball": { environment: withTarball, addPackage: addTarball },
  "the git URL": { environment: lazily(newHome), addPackage: install("From a git URL")[0] },
  "the binary": { environment: lazily(() => newHome(install("As a binary")[0])) },
};

const ON_NODE = {
  options: needs("current-node"),
  async environment() {
    const node = findCurrentNode();
    const quiet = { npm_config_audit: "false", npm_config_update_notifier: "false" };
    return { ...(await withTarball()), ...pathWith(node, join(dirname(node), "npm"), ...TOOLS), ...quiet };
  },
  addPackage: install("On Node")[0],
};

/** A tutorial mostly waits for jobs, so its first test starts the runs of all its tests, and each test reports on its own run. */
function declareRuns(tutorial, ways) {
  const run = async ({ options = {}, environment, addPackage }) =>
    options.skip ?? follow(page(`tutorials/${tutorial}.md`), { cwd: folder(), env: await environment() }, addPackage);
  const outcomes = lazily(() => Promise.allSettled(Object.values(ways).map(run)));
  for (const [index, [name, { options }]] of Object.entries(ways).entries()) {
    test(`${tutorial} works as written from ${name}`, { ...SLOW, ...options }, async () => {
      const outcome = (await outcomes())[index];
      if (outcome.status === "rejected") throw outcome.reason;
    });
  }
}

describe("the tutorial", needs("bun", "git", "curl", "redis-server"), () => {
  declareRuns("run-your-jobs", { ...WAYS, "the tarball on Node, with no Bun": ON_NODE });
  declareRuns("scale-your-workers", WAYS);
});
