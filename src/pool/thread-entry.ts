import { existsSync } from "node:fs";
import { extname } from "node:path";
import { fileURLToPath } from "node:url";

const inBinary = new URL("./millrace-thread.js", import.meta.url);
const inTree = new URL(`../../workers/thread${extname(import.meta.url)}`, import.meta.url);

/** What every thread runs. A binary holds all of its files side by side; the source and the built package are trees. */
export const THREAD_ENTRY = fileURLToPath(existsSync(inBinary) ? inBinary : inTree);
