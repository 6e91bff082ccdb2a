import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";
import process from "node:process";

const DENO_VERSION = "2.9.6";
const DENO_FOLDER = resolve("node_modules/.cache/millrace-deno");

/** Each program that some test needs, with the Debian package that has it. */
const PACKAGES = {
  "redis-server": "redis-server",
  chromium: "chromium",
  promtool: "prometheus",
  python3: "python3",
  openssl: "openssl",
  git: "git",
  tar: "tar",
  node: "nodejs",
  "systemd-analyze": "systemd",
  prlimit: "util-linux",
};

function has(program: string): boolean {
  return spawnSync("sh", ["-c", 'command -v "$0"', program], { env: process.env }).status === 0;
}

/** Installs what it may: Deno inside node_modules, and Debian's packages when run as root. Returns what is still missing. */
export function installTools(): string[] {
  const wanted = Object.entries(PACKAGES).flatMap(([program, name]) => (has(program) ? [] : [name]));
  if (wanted.length > 0 && process.getuid?.() === 0 && has("apt-get")) {
    console.log(`Installing ${wanted.join(", ")}`);
    const apt = (...args: string[]) =>
      spawnSync("apt-get", ["-qq", ...args], {
        stdio: "inherit",
        env: { ...process.env, DEBIAN_FRONTEND: "noninteractive" },
      });
    apt("update");
    apt("install", "--yes", "--no-install-recommends", ...wanted);
  }
  if (!has("deno")) installDeno();
  return [...Object.keys(PACKAGES), "deno"].filter((program) => !has(program));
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
  process.env.PATH = [process.env.PATH, bin].join(delimiter);
}
