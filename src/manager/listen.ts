import type { Hono } from "hono";
import { messageOf } from "../model/errors.ts";
import type { Parts } from "./parts.ts";
import { type Server, serve } from "./serve.ts";

/** Opens the manager's port, if it has one, and says where it can be reached. */
export async function listen(
  routes: () => Promise<Hono>,
  { config, store, log, dryRun, hostId }: Parts,
): Promise<Server | undefined> {
  const open = async () =>
    serve(await routes(), config.server).catch(async (error: unknown) => {
      if (!dryRun) throw error;
      log.info(`a dry run takes another port: ${messageOf(error)}`);
      return serve(await routes(), { ...config.server, port: 0 });
    });
  const server = config.server.enabled ? await open() : undefined;
  const what = dryRun ? "dry run, which claims, starts and sends nothing," : "millrace";
  log.info(`${what} is ${server ? `listening on ${server.url}` : "running"}`, {
    url: server?.url,
    store: store.description,
    host: hostId,
  });
  return server;
}
