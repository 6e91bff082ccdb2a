// Runs before packing: JavaScript and type declarations in dist/, for Deno, Node and tsc.
import { execFileSync } from "node:child_process";
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";

rmSync("dist", { recursive: true, force: true });
// By its path, because its first line asks for Node, which need not be installed.
const TSC = "node_modules/typescript/bin/tsc";
execFileSync(process.execPath, [TSC, "--project", "tsconfig.build.json"], { stdio: "inherit" });
cpSync("routes/dashboard/browser", "dist/routes/dashboard/browser", { recursive: true });

// Node and most bundlers cannot import text, so each Lua file becomes a string in the module that imports it.
const LUA_IMPORT = /^import (\w+) from "(.+\.lua)" with \{ type: "text" \};$/gm;
for (const file of readdirSync("dist", { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".js"))) {
  const inline = (_line: string, name: string, path: string) =>
    `const ${name} = ${JSON.stringify(readFileSync(join(dirname(file), path), "utf8"))};`;
  writeFileSync(join("dist", file), readFileSync(join("dist", file), "utf8").replace(LUA_IMPORT, inline));
}
