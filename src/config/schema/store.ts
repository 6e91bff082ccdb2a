import { resolve } from "node:path";
import { z } from "zod";
import { QUEUE_NAME_RULE } from "../../model/limits.ts";

const sqliteSchema = z.strictObject({
  /** Once resolved it is absolute, or `:memory:`. */
  path: z.string().min(1),
  /** `full`: an enqueue reaches the disk before it is answered. `normal`: it survives a crash, but not power loss. */
  durability: z.enum(["full", "normal"]).default("full"),
});

const redisUrl = z.string().regex(/^rediss?:\/\//i, "must start with redis:// or rediss://");

const file = z.string().min(1).optional();

export const redisSchema = z.strictObject({
  /** `redis[s]://[user:password@]host[:port][/database]`. docs/operations/redis.md lists what its query may hold. */
  url: redisUrl,
  /** BullMQ's key prefix: `bull` by default, and `{bull}` on Redis Cluster. */
  prefix: z.string().min(1).optional(),
  /** In place of the one in `url`, where it would have to be escaped. */
  password: z.string().min(1).optional(),
  /** Turns TLS on. The files are PEM. */
  tls: z
    .strictObject({
      caFile: file,
      certFile: file,
      keyFile: file,
      serverName: z.string().min(1).optional(),
      /** `false` accepts any certificate, such as a self-signed one. Traffic is encrypted, but the server is not verified. */
      rejectUnauthorized: z.boolean().optional(),
    })
    .optional(),
  /** `url` and `nodes` are then sentinels, which watch the master of this name. The password is the sentinels' own. */
  sentinel: z.strictObject({ name: z.string().min(1), password: z.string().min(1).optional() }).optional(),
  /** `url` and `nodes` are then members of a Redis Cluster. */
  cluster: z.boolean().optional(),
  /** More sentinels or cluster members, as `host:port`. */
  nodes: z.array(z.string().min(1)).optional(),
  /** How long Redis may stay silent before it counts as down. 5 by default. */
  timeoutSeconds: z.number().min(0.05).max(600).optional(),
});

const POSTGRES_URL = /^postgres(ql)?:\/\//i;

/** Short enough to be part of a channel's name, and the same with and without quotes. */
export const SCHEMA_NAME = /^(?!pg_|public$|information_schema$)[a-z_][a-z0-9_]{0,39}$/;
export const SCHEMA_NAME_RULE =
  "must be up to 40 lower-case letters, digits and _, and name a schema for millrace alone";

const postgresSchema = z.strictObject({
  /** `postgres[ql]://[user[:password]@]host[:port][/database]`. docs/operations/postgres.md lists what its query may hold. */
  url: z.string().regex(POSTGRES_URL, "must start with postgres:// or postgresql://"),
  /** Where millrace keeps its tables and functions: `millrace` by default. */
  schema: z.string().regex(SCHEMA_NAME, SCHEMA_NAME_RULE).optional(),
  /** In place of the one in `url`, where it would have to be escaped. */
  password: z.string().min(1).optional(),
  /** The most connections for statements: 4 by default. A manager has one more, on which it listens. */
  maxConnections: z.int().min(2).max(100).optional(),
  /** How long Postgres may stay silent before it counts as down. 5 by default. */
  timeoutSeconds: z.number().min(0.05).max(600).optional(),
});

export type SqliteConfig = { type: "sqlite" } & z.output<typeof sqliteSchema>;
export type RedisConfig = { type: "redis" } & z.output<typeof redisSchema>;
/** `baseDir` is what a relative path in the URL, such as that of `sslrootcert`, starts from. */
export type PostgresConfig = { type: "postgres"; baseDir?: string } & z.output<typeof postgresSchema>;
export type StoreConfig = SqliteConfig | RedisConfig | PostgresConfig;

const address = z
  .string()
  .regex(/^(sqlite:.|(rediss?|postgres(ql)?):\/\/)/i, "must be sqlite:PATH, postgres://…, redis://… or rediss://…");

export const storeSchema = z
  .union([address, sqliteSchema, redisSchema, postgresSchema])
  .default("sqlite:.millrace/millrace.db");

/** `baseDir` is what a relative path starts from. */
export function resolveStore(store: z.output<typeof storeSchema>, baseDir: string): StoreConfig {
  if (typeof store === "string") {
    const path = /^sqlite:(?:\/\/)?(.*)/is.exec(store)?.[1];
    return resolveStore(path === undefined ? { url: store } : { path, durability: "full" }, baseDir);
  }
  if (!("path" in store)) {
    if (isPostgres(store)) return { type: "postgres", ...store, baseDir };
    return store.tls ? { type: "redis", ...store, tls: resolveTls(store.tls, baseDir) } : { type: "redis", ...store };
  }
  return { type: "sqlite", ...store, path: store.path === ":memory:" ? store.path : resolve(baseDir, store.path) };
}

function isPostgres(store: { url: string }): store is z.output<typeof postgresSchema> {
  return POSTGRES_URL.test(store.url);
}

export function resolveTls(given: NonNullable<RedisConfig["tls"]>, baseDir: string): RedisConfig["tls"] {
  const tls = { ...given };
  for (const key of ["caFile", "certFile", "keyFile"] as const) tls[key] &&= resolve(baseDir, tls[key]);
  return tls;
}

/** Says why a queue cannot have this name. A name such as `{emails}` is BullMQ's other way to use Redis Cluster. */
export function queueNameProblem(name: string): string {
  if (!/\{.+\}/.test(name)) return QUEUE_NAME_RULE;
  return (
    `${QUEUE_NAME_RULE}. Braces would give the queue a Redis Cluster slot of its own, and millrace needs all of a ` +
    'store\'s keys in one. Put the braces in the prefix, as in "{bull}", in your producers too'
  );
}
