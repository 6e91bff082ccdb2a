// What a build must do: copy browser/ beside the built form of this file, as it is. For `bun build --compile`, pass
// `--asset` for browser/ and for each of `libraryPaths()`; Bun puts them all beside the bundle, by their base names.
import { existsSync } from "node:fs";
import { readdir, readFile } from "node:fs/promises";
import { createRequire } from "node:module";

const MODULES = [
  { imported: "preact", specifier: "preact", file: "preact.mjs" },
  { imported: "preact/hooks", specifier: "preact/hooks", file: "hooks.mjs" },
  { imported: "uplot", specifier: "uplot/dist/uPlot.esm.js", file: "uPlot.esm.js" },
];
const CHART_STYLES = { specifier: "uplot/dist/uPlot.min.css", file: "uPlot.min.css" };
const FOLDER = new URL("./browser/", import.meta.url);

interface Assets {
  /** By file name. A request is only ever looked up here, and never becomes a path. */
  scripts: Map<string, string>;
  styles: string;
}

let assets: Assets | undefined;

export async function loadAssets(): Promise<Assets> {
  assets ??= await readAssets();
  return assets;
}

/** The files of other packages that the browser needs. */
export function libraryPaths(): string[] {
  return [...MODULES, CHART_STYLES].map(({ specifier }) => createRequire(import.meta.url).resolve(specifier));
}

async function readAssets(): Promise<Assets> {
  const scripts = new Map<string, string>();
  const styles = [await readLibrary(CHART_STYLES)];
  for (const module of MODULES) scripts.set(module.file, link(await readLibrary(module)));
  for (const name of (await readdir(FOLDER)).sort()) {
    if (name.endsWith(".js")) scripts.set(name, link(await readFile(new URL(name, FOLDER), "utf8")));
    if (name.endsWith(".css")) styles.push(await readFile(new URL(name, FOLDER), "utf8"));
  }
  return { scripts, styles: styles.join("\n") };
}

function readLibrary({ specifier, file }: { specifier: string; file: string }): Promise<string> {
  const embedded = new URL(file, import.meta.url);
  return readFile(existsSync(embedded) ? embedded : createRequire(import.meta.url).resolve(specifier), "utf8");
}

/** Points imports of packages at their files. An import map would have to know the prefix that the page is under. */
function link(script: string): string {
  return script.replace(/from ?"([\w/]+)"/g, (whole, name) => {
    const module = MODULES.find(({ imported }) => imported === name);
    return module ? `from "./${module.file}"` : whole;
  });
}
