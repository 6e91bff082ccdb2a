import { resolve } from "node:path";
import { z } from "zod";

export interface SqliteConfig {
  type: "sqlite";
  /** Absolute, or `:memory:`. */
  path: string;
  /** `full`: an enqueue reaches the disk before it is answered. `normal`: it survives a crash, but not power loss. */
  durability: "full" | "normal";
}

const redisUrl = z.string().regex(/^rediss?:\/\//i, "must start with redis:// or rediss://");

const redisSchema = z.strictObject({
  url: redisUrl,
  prefix: z.string().min(1).optional(),
});

export type RedisConfig = { type: "redis" } & z.output<typeof redisSchema>;
export type StoreConfig = SqliteConfig | RedisConfig;

const address = z.string().regex(/^(sqlite:.|rediss?:\/\/)/i, "must be sqlite:PATH, redis://… or rediss://…");
const sqliteSchema = z.strictObject({
  path: z.string().min(1),
  durability: z.enum(["full", "normal"]).default("full"),
});

export const storeSchema = z.union([address, sqliteSchema, redisSchema]).default("sqlite:.millrace/millrace.db");

/** `baseDir` is what a relative path starts from. */
export function resolveStore(store: z.output<typeof storeSchema>, baseDir: string): StoreConfig {
  if (typeof store === "string") {
    const path = /^sqlite:(?:\/\/)?(.*)/is.exec(store)?.[1];
    return resolveStore(path === undefined ? { url: store } : { path, durability: "full" }, baseDir);
  }
  if (!("path" in store)) return { type: "redis", ...store };
  return { type: "sqlite", ...store, path: store.path === ":memory:" ? store.path : resolve(baseDir, store.path) };
}
