import type { Migration } from "../../store/ports.ts";
import * as arg from "../args.ts";
import { wrongCall } from "../args.ts";
import { command } from "../command.ts";
import { configArgs, configFrom, jsonArg } from "../options.ts";
import { show } from "../output.ts";

const NOT_NEEDED = "a SQLite or Redis store is made, and brought up to date, by the first manager that opens it";

export default command({
  description:
    "Make or upgrade millrace's schema in Postgres.\nThe first manager does the same, if its role may. It is safe to repeat.",
  examples: ["migrate", "migrate --store postgres://owner@db.internal/shop", "migrate --sql"],
  args: { sql: arg.toggle("Print the SQL, and connect to nothing"), ...jsonArg, ...configArgs },
  async run(args) {
    const { store } = await configFrom(args);
    const { migrationOf } = await import("../../store/open.ts");
    const migration = await migrationOf(store);
    if (args.sql) {
      if (!migration) throw wrongCall(`--sql needs a Postgres store; ${NOT_NEEDED}`);
      return show(args, { sql: migration.sql }, () => migration.sql.trimEnd());
    }
    if (!migration) return show(args, { changed: false }, () => `Nothing to do: ${NOT_NEEDED}.`);
    const result = await migration.run();
    await show(args, result, () => describe(result));
  },
});

function describe({ store, from, to, changed }: Awaited<ReturnType<Migration["run"]>>): string {
  if (!changed) return `${store} is up to date, at format ${to}.`;
  if (from === to) return `Upgraded the functions of ${store}, which stays at format ${to}.`;
  return from === 0 ? `Set up ${store}, at format ${to}.` : `Upgraded ${store} from format ${from} to ${to}.`;
}
