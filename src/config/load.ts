import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import process from "node:process";
import { stripComments, visit } from "jsonc-parser";
import { MillraceError, messageOf } from "../model/errors.ts";
import { nestsDeeperThan } from "../model/json/json.ts";
import { checkNumbers } from "../model/json/numbers.ts";
import { MAX_JSON_DEPTH } from "../model/limits.ts";
import { importUserModule } from "../runtime/user-modules.ts";
import { parseWithPlace } from "../util/json-syntax.ts";
import { decodeText } from "../util/text.ts";
import { type Config, type ResolveOptions, resolveConfig } from "./resolve.ts";

export const CONFIG_FILES = ["ts", "mts", "js", "mjs", "json"].map((extension) => `millrace.config.${extension}`);
const MAX_CONFIG_BYTES = 4 * 1024 * 1024;

/** Set by a binary that `millrace compile` made. The paths in that config start from the working folder. */
export const builtIn: { configFile?: string } = {};

/** The file that was asked for, or else MILLRACE_CONFIG, or else the built-in one or the one in the working folder. */
export function findConfigFile({ file, environment = process.env }: ResolveOptions = {}): string | undefined {
  return file || environment.MILLRACE_CONFIG || builtIn.configFile || CONFIG_FILES.find((name) => existsSync(name));
}

/** Reads and checks the config file. With none, the defaults, the environment and the flags are the config. */
export async function loadConfig(options: Omit<ResolveOptions, "baseDir"> = {}): Promise<Config> {
  const file = findConfigFile(options);
  if (file === undefined) return resolveConfig({}, options);
  let input: unknown;
  try {
    input = await readConfigFile(resolve(file));
  } catch (error) {
    throw new MillraceError("config", `${file}: ${messageOf(error)}`, { cause: error });
  }
  const baseDir = file === builtIn.configFile ? process.cwd() : dirname(resolve(file));
  return resolveConfig(input, { ...options, file, baseDir });
}

async function readConfigFile(path: string): Promise<unknown> {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw new Error("there is no such file; `millrace init` writes one");
  if (stats.size > MAX_CONFIG_BYTES) throw new Error(`is larger than ${MAX_CONFIG_BYTES} bytes`);
  if (/\.jsonc?$/i.test(path)) return parseConfigJson(decodeText(readFileSync(path)));
  if (!/\.[cm]?[jt]s$/i.test(path)) throw new Error("a config file must end in .ts, .js or .json");
  const module = await importUserModule(path);
  if (module.default === undefined) throw new Error("has no default export; write `export default { … }`");
  return module.default;
}

/** Comments and trailing commas are fine. An error gives the line and never quotes it, as it may hold a secret. */
function parseConfigJson(text: string): unknown {
  if (nestsDeeperThan(text, MAX_JSON_DEPTH)) throw new Error(`nests more than ${MAX_JSON_DEPTH} levels deep`);
  if (text.trim() === "") throw new Error("is empty; for a config with only defaults, write {}");
  const { value, fault } = parseWithPlace(text, { allowTrailingComma: true });
  if (fault) throw new Error(`line ${fault.line} is not valid JSON: ${fault.cause} at column ${fault.column}`);
  refuseRepeatedKeys(text);
  checkNumbers(stripComments(text, " "));
  return value;
}

/** The later value would win unnoticed, and a pasted queue would silently replace its original. */
function refuseRepeatedKeys(text: string): void {
  const seen = new Set<string>();
  visit(text, {
    onObjectProperty(key, _offset, _length, line, _column, pathOf) {
      const path = [...pathOf(), key];
      if (seen.has(JSON.stringify(path))) throw new Error(`line ${line + 1} sets ${path.join(".")} a second time`);
      seen.add(JSON.stringify(path));
    },
  });
}
