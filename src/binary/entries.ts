import { ENTRY_POINTS, KIT } from "./kit.ts";

/** A user's own files, as absolute paths. */
export interface Application {
  configFile: string;
  handlers: string | undefined;
  /** Packages that stay outside the binary. */
  external: string[];
}

const quote = JSON.stringify;

/** Lets a config or handlers file on disk import millrace with no node_modules, and get the version that runs it. */
const PROVIDE_MILLRACE = `Bun.plugin({ name: "millrace", setup(build) {
${ENTRY_POINTS.map(
  ({ specifier, file }) =>
    `build.module(${quote(specifier)}, () => ({ loader: "object", exports: require("./${KIT}/${file}") }));`,
).join("\n")}
} });`;

/** The source of a binary's entry points, by file name. The first is where it starts. */
export function entriesFor(application: Application | undefined): Record<string, string> {
  const useBuiltIn = `import { builtIn } from "./${KIT}/config.js";
    builtIn.configFile = import.meta.dirname + "/millrace.config.js";`;
  return {
    "millrace.js": `import { run } from "./${KIT}/cli.js";
      ${application ? useBuiltIn : ""}
      ${PROVIDE_MILLRACE}
      process.exit(await run(process.argv.slice(2)));`,
    "millrace-thread.js": `export * from "./${KIT}/thread.js";\n${PROVIDE_MILLRACE}`,
    "worker.js": `import "./${KIT}/worker.js";`,
    ...(application && applicationEntries(application)),
  };
}

function applicationEntries({ configFile, handlers }: Application): Record<string, string> {
  const attributes = /\.jsonc?$/i.test(configFile) ? 'with { type: "jsonc" }' : "";
  const config = `import config from ${quote(configFile)} ${attributes};`;
  if (handlers === undefined) return { "millrace.config.js": `${config} export default config;` };
  return {
    "millrace.config.js": `${config} export default { ...config, handlers: import.meta.dirname + "/handlers.js" };`,
    // `export *` would leave out a default export, and naming one fails where there is none.
    "handlers.js": `import * as handlers from ${quote(handlers)};
      export default { ...(typeof Reflect.get(handlers, "default") === "object" && Reflect.get(handlers, "default")), ...handlers };`,
  };
}
