// How the Postgres store works. All that it keeps is in one schema, which schema.ts makes under a lock. jobs/ holds the
// functions that change jobs, each in one round trip, and control.ts the documents and logs. database.ts runs their
// statements over link/: a small pool that fails fast, and keeps nothing in a session, so that a pooler may stand in between.
// watcher.ts hears of other processes' changes, or polls for them. caller-transaction.ts sends new jobs through the
// application's own transaction, in place of the pool.

import type { PostgresConfig } from "../../config/schema/store.ts";
import { capabilitiesOf } from "../capabilities.ts";
import type { JobStore, Store, StoreOptions } from "../ports.ts";
import { createJoin } from "./caller-transaction.ts";
import { checkServer } from "./check.ts";
import { createControlStore } from "./control.ts";
import { Database } from "./database.ts";
import { createJobStore } from "./jobs/index.ts";
import { toAddress } from "./link/address.ts";
import { unavailable } from "./link/errors.ts";
import { readOnlyPorts, refusal } from "./read-only.ts";
import { FORMAT, migrate, readVersion } from "./schema.ts";
import { Watcher } from "./watcher.ts";

/** Rejects if Postgres cannot be reached now. Once open, the store outlasts any outage. */
export async function openPostgresStore(config: PostgresConfig, options: StoreOptions): Promise<Store> {
  const address = toAddress(config);
  const database = new Database(address, options);
  const schema = guardSchema(database);
  if (!options.mayConnectLater) {
    await schema.connect().catch(async (error) => {
      await database.close();
      throw error;
    });
  }
  const watcher = new Watcher(database);
  const jobs: JobStore = { ...createJobStore(database, watcher), watch: (...args) => watcher.watch(...args) };
  const ports = { jobs, control: createControlStore(database) };
  return {
    description: address.description,
    capabilities: capabilitiesOf(config),
    ...(options.readOnly ? readOnlyPorts(ports, schema.exists, address.description) : ports),
    ...(options.mayConnectLater && { connect: schema.connect }),
    joinTransaction: options.readOnly ? refusal(address.description) : createJoin(database, schema.connect),
    nowMs: () => database.nowMs(),
    check: () => checkServer(database),
    async admitManager(host) {
      database.host = host;
      return "shared";
    },
    async close() {
      await Promise.all([watcher.close(), database.close()]);
    },
  };
}

/** Has the first connection make the schema, and later ones check that it is still there and of our format. */
function guardSchema(database: Database) {
  const { address, options } = database;
  let isCurrent = false;
  database.prepare = async (query) => {
    const { format, isUpToDate } = await readVersion(query, address);
    if (options.readOnly) {
      isCurrent = format === FORMAT;
      return;
    }
    if (isCurrent && format !== FORMAT) {
      // It may be in the middle of a restore, which a new, empty schema would spoil.
      throw unavailable(address, "its schema has gone; restore it, or run `millrace migrate` for an empty one");
    }
    if (!isUpToDate) await migrate(query, address);
    isCurrent = true;
  };
  return {
    async connect(): Promise<void> {
      if (!isCurrent) await database.query("SELECT");
    },
    async exists(): Promise<boolean> {
      isCurrent ||= (await readVersion((text) => database.query(text), address)).format === FORMAT;
      return isCurrent;
    },
  };
}
