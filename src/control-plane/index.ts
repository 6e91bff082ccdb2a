// `millrace/control-plane`: the routes and the dashboard with no manager behind them. It checks its options, and puts the
// same routes that a manager serves on top of src/control and a store that is opened at the first request.

import type { Hono } from "hono";
import { z } from "zod";
import { createRoutes } from "../../routes/app.ts";
import { describeIssues } from "../config/issues.ts";
import { secretWarnings } from "../config/schema/fields.ts";
import { credentialsShape, refuseRepeatedTokens, tokensOf } from "../config/schema/server.ts";
import { resolveStore, storeSchema } from "../config/schema/store.ts";
import { createOperations } from "../control/operations.ts";
import { MillraceError } from "../model/errors.ts";
import { capabilitiesOf } from "../store/capabilities.ts";
import { lazyStore } from "../store/lazy.ts";
import { openStore } from "../store/open.ts";
import type { Store } from "../store/ports.ts";
import { systemClock } from "../util/clock.ts";
import { type Logger, silentLogger } from "../util/log.ts";

const optionsSchema = z.strictObject({ store: storeSchema, ...credentialsShape }).superRefine(refuseRepeatedTokens);

/** The config's `store`, and the `token`, `tokens` and `webhookSecret` of its `server`. */
export type ControlPlaneOptions = z.input<typeof optionsSchema>;

const print = (level: "error" | "warn" | "info") => (message: string, fields?: Record<string, unknown>) =>
  console[level](JSON.stringify({ ...fields, level, message }));
const log: Logger = { ...silentLogger, error: print("error"), warn: print("warn"), info: print("info") };

/**
 * The managers' routes and dashboard over their store, with no loop, pool or state of its own, so any number may run.
 * It connects at the first request. `close()` ends event streams and the connection.
 *
 * @example
 * const app = createControlPlane({ store: Deno.env.get("MILLRACE_STORE"), token: Deno.env.get("MILLRACE_TOKEN") });
 * Deno.serve(app.fetch);
 */
export function createControlPlane(options: ControlPlaneOptions): Hono & { close(): Promise<void> } {
  const parsed = optionsSchema.safeParse(options);
  if (!parsed.success) {
    const problems = describeIssues(optionsSchema, parsed.error.issues);
    throw wrong(problems[0]?.field, problems.map((problem) => problem.message).join("; "));
  }
  const { store: address, ...server } = parsed.data;
  const config = resolveStore(address, "/");
  const capabilities = capabilitiesOf(config);
  if (!capabilities.manyManagers)
    throw wrong("store", "store must be the managers' Redis or Postgres, such as rediss://HOST:6379");
  if (tokensOf(server).length === 0) throw wrong("token", "token is missing; a control plane is never open to all");
  for (const warning of secretWarnings("webhookSecret", [server.webhookSecret])) log.warn(warning);

  const store: Store = lazyStore(
    async () => {
      if (operations.closed.aborted) throw new MillraceError("unavailable", "the control plane is closed");
      return openStore(config, { log });
    },
    systemClock,
    capabilities,
  );
  const operations = createOperations({ store, clock: systemClock, log });
  return Object.assign(createRoutes({ operations, server, log }), {
    close() {
      operations.close();
      return store.close();
    },
  });
}

function wrong(field: string | undefined, problem: string): MillraceError {
  return new MillraceError("config", `createControlPlane: ${problem}`, { field });
}
