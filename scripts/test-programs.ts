// The names that a test may give to `needs(…)`: how each is found, and which packages hold it.
// A name that is not listed is a command on the PATH, from the Debian package of the same name.
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync } from "node:fs";
import { delimiter, join } from "node:path";
import process from "node:process";

interface Program {
  debian?: string[];
  /** Each is installed in a folder of its own, and may name several packages. */
  condaForge?: string[];
  /** How to find what is not a command of this name. */
  isInstalled?: () => boolean;
}

function succeeds(command: string, ...args: string[]): boolean {
  return spawnSync(command, args, { env: process.env, stdio: "ignore" }).status === 0;
}

const HAS_LARAVEL = `exit(
  stream_resolve_include_path("Illuminate/autoload.php") && extension_loaded("redis") && extension_loaded("pdo_sqlite") ? 0 : 1
);`;

const KUBERNETES_SERVER = "kubernetes-server=1.34";

const PROGRAMS: Record<string, Program> = {
  celery: { condaForge: ["celery=5.6 redis-py"], isInstalled: () => findCeleryPython() !== undefined },
  "current-node": { condaForge: ["nodejs>=24"], isInstalled: () => findCurrentNode() !== undefined },
  deno: {},
  etcd: { condaForge: ["etcd"] },
  "kube-apiserver": { condaForge: [KUBERNETES_SERVER] },
  "kube-controller-manager": { condaForge: [KUBERNETES_SERVER] },
  kubectl: { condaForge: ["kubernetes-client=1.34"] },
  laravel: {
    debian: ["php-cli", "php-laravel-framework", "php-redis", "php-sqlite3"],
    isInstalled: () => succeeds("php", "-r", HAS_LARAVEL),
  },
  luacheck: { debian: ["lua-check"] },
  node: { debian: ["nodejs"] },
  pgbouncer: { debian: ["pgbouncer"], isInstalled: () => findPgBouncer() !== undefined },
  php: { debian: ["php-cli"] },
  postgres: { debian: ["postgresql"], isInstalled: () => findPostgresFolder() !== undefined },
  prlimit: { debian: ["util-linux"] },
  promtool: { debian: ["prometheus"] },
  ps: { debian: ["procps"] },
  "redis-cli": { debian: ["redis-tools"] },
  sidekiq: { debian: ["ruby-sidekiq"] },
  "systemd-analyze": { debian: ["systemd"] },
};

export function packagesOf(name: string): Pick<Program, "debian" | "condaForge"> {
  return PROGRAMS[name] ?? { debian: [name] };
}

export function isInstalled(name: string): boolean {
  return PROGRAMS[name]?.isInstalled?.() ?? succeeds("sh", "-c", 'command -v "$0"', name);
}

function foldersOnPath(): string[] {
  return (process.env.PATH ?? "").split(delimiter);
}

/** The folder of PostgreSQL's server programs. Debian keeps one for each version, and none is on the PATH. */
export function findPostgresFolder(): string | undefined {
  const debian = "/usr/lib/postgresql";
  const versions = existsSync(debian) ? readdirSync(debian).sort((a, b) => Number(b) - Number(a)) : [];
  const named = spawnSync("pg_config", ["--bindir"], { env: process.env, encoding: "utf8" }).stdout?.trim();
  return [
    ...(named ? [named] : []),
    ...versions.map((version) => join(debian, version, "bin")),
    ...foldersOnPath(),
  ].find((folder) => existsSync(join(folder, "initdb")) && existsSync(join(folder, "postgres")));
}

/** Debian puts it in a folder that only root has on the PATH. */
export function findPgBouncer(): string | undefined {
  return [...foldersOnPath(), "/usr/sbin"].map((folder) => join(folder, "pgbouncer")).find((path) => existsSync(path));
}

/** What Node needs to run millrace from its source. */
export const NODE_FLAGS = ["--import", new URL("./source-on-node.js", import.meta.url).href];

function firstOnPath(command: string, ...check: string[]): string | undefined {
  return foldersOnPath()
    .map((folder) => join(folder, command))
    .find((path) => existsSync(path) && succeeds(path, ...check));
}

/** The first Python on the PATH that has a Redis client and Celery 5.5 or later. An older Celery can lose a task on TERM. */
export function findCeleryPython(): string | undefined {
  const hasCelery = `import celery, importlib.util
exit(not (celery.version_info >= (5, 5) and importlib.util.find_spec("redis")))`;
  return firstOnPath("python3", "-c", hasCelery);
}

/** The first `node` on the PATH that can run the tests, which use `await using` and so need 24. An older one may stand before it. */
export function findCurrentNode(): string | undefined {
  const isCurrent =
    "process.exit(parseInt(process.versions.node) >= 24 && process.features.typescript && !process.versions.bun ? 0 : 1)";
  return firstOnPath("node", "-e", isCurrent);
}
