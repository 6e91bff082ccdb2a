// Installs the programs that tests need. test-programs.ts says where each comes from.
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { delimiter, dirname, join, resolve } from "node:path";
import process from "node:process";
import { isInstalled, packagesOf } from "./test-programs.ts";

const DENO_VERSION = "2.9.6";
const DENO_FOLDER = resolve("node_modules/.cache/millrace-deno");
const CONDA_FOLDER = resolve("node_modules/.cache/millrace-conda");

/**
 * Debian starts a server that it installs, such as PostgreSQL's default cluster, unless this program says no. Tests start their
 * own. It refuses only during our install, so it does no harm if a kill leaves it behind.
 */
const SERVICE_POLICY_FILE = "/usr/sbin/policy-rc.d";
const START_NO_SERVICE = '#!/bin/sh\n[ -z "$MILLRACE_INSTALLING" ] || exit 101\n';

/**
 * Installs what it may: Debian's packages when run as root, and inside node_modules Deno and, where there is micromamba,
 * conda-forge's packages. Returns what is still missing.
 */
export function installTools(programs: string[]): string[] {
  // Tests that start `bun` get the one that runs this script.
  if (!isInstalled("bun")) addToPath(dirname(process.execPath));
  const lacking = programs.filter((program) => !isInstalled(program));
  installFromDebian(lacking.flatMap((program) => packagesOf(program).debian ?? []));
  for (const spec of new Set(lacking.flatMap((program) => packagesOf(program).condaForge ?? []))) {
    const folder = installFromCondaForge(spec);
    if (folder) addToPath(folder);
  }
  if (lacking.includes("deno")) installDeno();
  return lacking.filter((program) => !isInstalled(program));
}

/** Puts a conda-forge package, such as `postgresql=18`, before the machine's own programs. Returns whether it could. */
export function preferCondaPackage(spec: string): boolean {
  const folder = installFromCondaForge(spec);
  if (folder) process.env.PATH = [folder, process.env.PATH].join(delimiter);
  return folder !== undefined;
}

/** At the end, so that nothing which the machine already has is hidden. */
function addToPath(folder: string): void {
  process.env.PATH = [process.env.PATH, folder].join(delimiter);
}

function installFromDebian(packages: string[]): void {
  if (packages.length === 0 || process.getuid?.() !== 0 || !isInstalled("apt-get")) return;
  console.log(`Installing ${packages.join(", ")}`);
  const apt = (...args: string[]) =>
    spawnSync("apt-get", ["-qq", "-o", "DPkg::Lock::Timeout=600", ...args], {
      stdio: "inherit",
      env: { ...process.env, DEBIAN_FRONTEND: "noninteractive", MILLRACE_INSTALLING: "1" },
    });
  apt("update");
  const hasPolicy = existsSync(SERVICE_POLICY_FILE);
  if (!hasPolicy) writeFileSync(SERVICE_POLICY_FILE, START_NO_SERVICE, { mode: 0o755 });
  apt("install", "--yes", "--no-install-recommends", ...packages);
  if (!hasPolicy) rmSync(SERVICE_POLICY_FILE);
}

/** Each package has a folder of its own, so a later run that needs one more adds only that. Returns that of its programs. */
function installFromCondaForge(spec: string): string | undefined {
  const folder = join(CONDA_FOLDER, spec.replace(/[^\w.]+/g, "-"));
  const finished = join(folder, "finished");
  if (!existsSync(finished)) {
    if (!isInstalled("micromamba")) return;
    console.log(`Installing ${spec}`);
    rmSync(folder, { recursive: true, force: true });
    const args = ["create", "--quiet", "--yes", "--prefix", folder, "--override-channels", "-c", "conda-forge"];
    if (spawnSync("micromamba", [...args, ...spec.split(" ")], { stdio: "inherit", env: process.env }).status !== 0)
      return;
    writeFileSync(finished, "");
  }
  return join(folder, "bin");
}

function installDeno(): void {
  const bin = join(DENO_FOLDER, "node_modules/deno");
  if (!existsSync(join(bin, "deno"))) {
    console.log(`Installing Deno ${DENO_VERSION}`);
    mkdirSync(DENO_FOLDER, { recursive: true });
    const manifest = { dependencies: { deno: DENO_VERSION }, trustedDependencies: ["deno"] };
    writeFileSync(join(DENO_FOLDER, "package.json"), JSON.stringify(manifest));
    spawnSync(process.execPath, ["install", "--silent"], { cwd: DENO_FOLDER, stdio: "inherit" });
  }
  addToPath(bin);
}
