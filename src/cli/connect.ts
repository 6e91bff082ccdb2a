import { existsSync } from "node:fs";
import process from "node:process";
import type { ArgsDef } from "citty";
import type { Client } from "../client/types.ts";
import { catalogOf } from "../config/catalog.ts";
import type { Config } from "../config/resolve.ts";
import { type ConfigFlags, configArgs, configFrom } from "./options.ts";
import { numberFlag, wrongCall } from "./values.ts";

/** For every command that works either on the store or through a manager. */
export const connectionArgs = {
  ...configArgs,
  url: { type: "string", valueHint: "URL", description: "Go through this manager, not the store (or MILLRACE_URL)" },
  port: { type: "string", valueHint: "N", description: "Short for --url http://127.0.0.1:N" },
  token: { type: "string", valueHint: "TOKEN", description: "The manager's token (or MILLRACE_TOKEN)" },
} as const satisfies ArgsDef;

export interface ConnectionFlags extends ConfigFlags {
  url?: string | undefined;
  port?: string | undefined;
  token?: string | undefined;
}

interface Needs {
  /** `read` creates and locks nothing. `follow` creates a missing store, or it would never see a manager fill it. */
  access: "read" | "follow" | "write";
  /** How long to keep trying a manager that does not answer. */
  retrySeconds?: number;
}

/** Lends `work` a client for the store or manager that the flags, the environment or the config name. */
export async function withClient<T>(
  args: ConnectionFlags,
  needs: Needs,
  work: (client: Client) => Promise<T>,
): Promise<T> {
  const url = urlFrom(args);
  const client = url === undefined ? await onStore(args, needs) : await overHttp(url, args, needs);
  try {
    return await work(client);
  } finally {
    await client.close();
  }
}

function urlFrom(args: ConnectionFlags): string | undefined {
  const [first, second] = (["url", "port", "store"] as const).filter((flag) => args[flag] !== undefined);
  if (second) throw wrongCall(`give --${first} or --${second}, not both`);
  if (args.port) return `http://127.0.0.1:${numberFlag("port", args.port, { min: 1, max: 65_535, whole: true })}`;
  const url = args.url ?? (args.store || args.config ? undefined : process.env.MILLRACE_URL?.trim() || undefined);
  if (url === undefined && args.token) throw wrongCall("--token goes with --url or --port; the store needs none");
  if (url === undefined || (/^https?:\/\//i.test(url) && URL.canParse(url))) return url;
  throw wrongCall(`${args.url ? "--url" : "MILLRACE_URL"} must be an address such as http://127.0.0.1:7460`);
}

async function overHttp(url: string, args: ConnectionFlags, { retrySeconds = 0 }: Needs): Promise<Client> {
  const { createClient } = await import("../client/index.ts");
  let token = args.token ?? (process.env.MILLRACE_TOKEN?.trim() || undefined);
  // A config's token goes to this machine, or where it was named beside the address, and nowhere else.
  if (token === undefined && (args.port || args.config)) token = (await configFrom(args)).server.token;
  return createClient({ url, token, retrySeconds });
}

async function onStore(args: ConnectionFlags, { access }: Needs): Promise<Client> {
  const config = await existingConfig(args);
  const { storeClient } = await import("../client/store.ts");
  const catalog = catalogOf(config, config.queues);
  const isMissing = config.store.type === "sqlite" && !existsSync(config.store.path);
  const readOnly = access === "read" || (access === "follow" && !isMissing);
  return storeClient(config.store, { actor: { who: "cli" }, catalog, readOnly });
}

/** The config, unless the command was typed in the wrong folder: it must not make a store there that nothing reads. */
export async function existingConfig(args: ConfigFlags): Promise<Config> {
  const config = await configFrom(args);
  const { findConfigFile } = await import("../config/load.ts");
  const { store } = config;
  if (store.type !== "sqlite") return config;
  if (store.path === ":memory:") throw wrongCall("a store in memory is its manager's alone; use --url or --port");
  if (existsSync(store.path) || (findConfigFile({ file: args.config }) && args.store === undefined)) return config;
  throw wrongCall(
    `there is no store at ${store.path}; run this beside millrace.config.ts, or give --config, --store, --url or --port`,
  );
}
