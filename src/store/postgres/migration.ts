import type { PostgresConfig } from "../../config/schema/store.ts";
import { systemClock } from "../../util/clock.ts";
import { silentLogger } from "../../util/log.ts";
import type { Migration } from "../ports.ts";
import { Database } from "./database.ts";
import { toAddress } from "./link/address.ts";
import { FORMAT, migrate, migrationSql } from "./schema.ts";

/** What the first manager would do to the schema, as a step of its own. */
export function postgresMigration(config: PostgresConfig): Migration {
  const address = toAddress(config);
  return {
    sql: migrationSql(address.schemaName),
    async run() {
      const database = new Database(address, { clock: systemClock, log: silentLogger, readOnly: false });
      let before = { format: FORMAT, isUpToDate: true };
      database.prepare = async (query) => {
        before = await migrate(query, address);
      };
      await (await database.connect()).close();
      return { store: address.description, from: before.format, to: FORMAT, changed: !before.isUpToDate };
    },
  };
}
