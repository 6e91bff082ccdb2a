// Which test files exist, where each runs, and what it needs. The lists here name only the exceptions, so a new file or folder
// under test/ is an everyday suite that runs on Bun and Deno.
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join, relative } from "node:path";

export const RUNTIMES = ["bun", "deno", "node"] as const;

export type Runtime = (typeof RUNTIMES)[number];

/** The name under which test-programs.ts knows each runtime. */
export const PROGRAM_OF = { bun: "bun", deno: "deno", node: "current-node" };

/** One test file on one runtime. */
export interface Suite {
  file: string;
  runtime: Runtime;
  /** Whether `bun run test` runs it when no path is named. */
  isEveryday: boolean;
  /** Whether it takes long, or loads the machine. */
  isSlow: boolean;
  programs: string[];
  /** The size of the file, and of the helpers that it imports from outside test/support. Some files keep their tests there. */
  bytes: number;
  /** Set where a file is run in two parts: its tests on Postgres, which are not everyday ones, and its other tests. */
  part?: "postgres" | "others";
}

/** How the title of a suite ends that test/support/manager.ts declares for Postgres. */
export const ON_POSTGRES = ", on Postgres";

const ON_SEVERAL_STORES = /\b(onEachStore|onEachSharedStore|inEachWorld)\(/;

const SLOW = /^test\/(faults|ship|dashboard|workload)\/|\.slow\.test\.\w+$/;

/** Each of their many tests makes a schema, or they start servers, and the everyday suite is to stay short. */
const NOT_EVERYDAY = /^test\/(client\/postgres\.|store\/postgres-(conformance|connection|jobs))/;

/** These start each runtime themselves, or drive a browser, so once is enough. */
const BUN_ONLY = /^test\/((ship|dashboard|docs|workload)\/|fleets\/kubernetes-.*\.slow\.)/;

/** What leans on the runtime most: threads, processes, SQLite and the server. Other files run on Node when they are named. */
const ALSO_ON_NODE =
  /^test\/((manager|runner|store|runtime)\/|api\/server\.|client\/(kinds|redis|postgres|transactions)\.|cli\/dev)/;

/** The names that Bun and Deno take for test files. */
const TEST_FILE = /[._](test|spec)\.[cm]?[jt]sx?$/;

/** Every suite at or under these paths, which start from the working folder. `allOnNode` adds those that Node is spared. */
export function findSuites(paths: string[], allOnNode = false): Suite[] {
  return [...new Set(paths.flatMap(testFilesAt))].sort().flatMap((file) => {
    const isSlow = SLOW.test(file);
    const { programs, bytes } = readWithHelpers(file);
    const isEveryday = !isSlow && !NOT_EVERYDAY.test(file);
    const onBun: Suite = { file, runtime: "bun", isEveryday, isSlow, programs, bytes };
    const isSplit = !isSlow && ON_SEVERAL_STORES.test(readFileSync(file, "utf8"));
    const parts: Suite[] = isSplit
      ? [
          { ...onBun, part: "others" },
          { ...onBun, part: "postgres", isEveryday: false },
        ]
      : [onBun];
    if (BUN_ONLY.test(file)) return parts;
    const on = (runtime: Runtime) => ({
      ...onBun,
      runtime,
      isEveryday: false,
      programs: [...programs, PROGRAM_OF[runtime]],
    });
    return [...parts, on("deno"), ...(allOnNode || ALSO_ON_NODE.test(file) ? [on("node")] : [])];
  });
}

function testFilesAt(path: string): string[] {
  const isFolder = statSync(path, { throwIfNoEntry: false })?.isDirectory();
  const inside = isFolder ? readdirSync(path, { recursive: true, encoding: "utf8" }) : [""];
  const files = inside.map((name) => relative(".", join(path, name))).filter((file) => TEST_FILE.test(file));
  if (!files.some(existsSync)) throw new Error(`there is no test file at ${path}`);
  return files;
}

/** Reads a test file and the helpers under test/ that it imports. `programs` are those in their `needs(…)` calls. */
function readWithHelpers(testFile: string): Pick<Suite, "programs" | "bytes"> {
  const programs = new Set<string>();
  let bytes = 0;
  const files = new Set([testFile]);
  for (const file of files) {
    const source = readFileSync(file, "utf8");
    if (!file.startsWith("test/support/")) bytes += source.length;
    for (const [, names = ""] of source.matchAll(/\bneeds\(([^)]*)\)/g)) {
      for (const [, name = ""] of names.matchAll(/"([^"]+)"/g)) programs.add(name);
    }
    for (const [, specifier = ""] of source.matchAll(/from "(\.[^"]+)"/g)) {
      const imported = join(dirname(file), specifier);
      if (imported.startsWith("test/") && existsSync(imported)) files.add(imported);
    }
  }
  return { programs: [...programs], bytes };
}
