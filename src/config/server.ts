import { z } from "zod";

const secret = z.string().regex(/^[\x21-\x7e]+$/, "must be printable ASCII with no spaces, and not empty");

export const serverSchema = z
  .strictObject({
    /** Off: no port is opened, and `manager.routes` can be mounted in another app. */
    enabled: z.boolean().default(true),
    host: z.string().min(1).default("127.0.0.1"),
    port: z.int().min(0).max(65_535).default(7460),
    /** A full token, named `default`. */
    token: secret.optional(),
    tokens: z
      .array(
        z.strictObject({
          name: z.string().min(1).max(100),
          token: secret,
          access: z.enum(["read", "enqueue", "full"]).default("full"),
        }),
      )
      .default([]),
    webhookSecret: secret.optional(),
  })
  .prefault({});

export type ServerConfig = z.output<typeof serverSchema>;
