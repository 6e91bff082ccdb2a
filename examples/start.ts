// `bun run start`: `millrace start` on your config if there is one, and on the demo if there is none.
import process from "node:process";
import { fileURLToPath } from "node:url";
import { run } from "../src/cli/run.ts";
import { findConfigFile } from "../src/config/load.ts";

if (!findConfigFile() && !process.env.MILLRACE_HANDLERS) {
  process.env.MILLRACE_CONFIG = fileURLToPath(new URL("./demo/millrace.config.ts", import.meta.url));
}
process.exit(await run(["start", ...process.argv.slice(2)]));
