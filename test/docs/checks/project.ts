import { mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { folder, ROOT } from "../../support/basics.ts";

/** A user's project that holds these files. millrace is installed in it, and so is each package that the repository has. */
export function project(files) {
  const dir = folder({ "package.json": '{ "type": "module" }', ...files });
  mkdirSync(join(dir, "node_modules"));
  symlinkSync(ROOT, join(dir, "node_modules/millrace"));
  for (const name of readdirSync(join(ROOT, "node_modules"))) {
    symlinkSync(join(ROOT, "node_modules", name), join(dir, "node_modules", name));
  }
  return dir;
}
