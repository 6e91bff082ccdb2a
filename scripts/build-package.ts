// Runs before packing: JavaScript and type declarations in dist/, for Deno, Node and tsc.
import { execFileSync } from "node:child_process";
import { cpSync, rmSync } from "node:fs";
import process from "node:process";

rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, ["run", "tsc", "--project", "tsconfig.build.json"], { stdio: "inherit" });
cpSync("routes/dashboard/browser", "dist/routes/dashboard/browser", { recursive: true });
