// Sends statements through a transaction that the application has opened with a driver of its own. Drivers are told apart by
// their shape, so that none has to be imported.

import { MillraceError } from "../../model/errors.ts";
import type { JoinedTransaction } from "../ports.ts";
import { getThrough } from "./control.ts";
import type { Database, Query } from "./database.ts";
import { addInTransaction } from "./jobs/index.ts";
import { FORMAT, readVersion } from "./schema.ts";

type Send = (text: string, values: string[]) => unknown;

const EXPECTED = "must be a transaction of pg or postgres, or a function (text, values) that resolves to the rows";

/**
 * Even the catalog is read through the transaction: if callers hold all of a pooler's connections, one of ours would wait for
 * them while they wait for it. `makeSchema` does use ours, since the schema must outlast a rollback.
 */
export function createJoin(database: Database, makeSchema: () => Promise<unknown>) {
  const { schema, address } = database;
  let isChecked = false;
  return async (tx: unknown): Promise<JoinedTransaction> => {
    const send = senderFor(tx);
    const select = selecting(send);
    if (!isChecked && (await readVersion(select, address)).format !== FORMAT) {
      await makeSchema();
      // Unlike a table of the catalog, this function sees past the transaction's snapshot.
      const found = await select("SELECT 1 WHERE to_regclass($1::text) IS NOT NULL", [`${schema}.millrace_format`]);
      if (found.length === 0) throw wrong(`is not on the store's database, ${address.description}`);
    }
    isChecked = true;
    return { add: (jobs) => addInTransaction(send, schema, jobs), get: getThrough(select, schema) };
  };
}

/** Resolves to the rows as the driver gives them. The driver's own errors pass unchanged, so the caller's retries still work. */
function senderFor(tx: unknown): (text: string, values: string[]) => Promise<object[]> {
  const send = adapt(tx);
  return async (text, values) => {
    const answer = await send(text, values);
    const rows: unknown = Array.isArray(answer) ? answer : Reflect.get(Object(answer), "rows");
    if (Array.isArray(rows)) return rows;
    throw wrong("must resolve to the statement's rows, or to { rows }");
  };
}

/** For a SELECT. Its rows travel as one text, which no driver's parsing of types or renaming of columns can change. */
function selecting(send: ReturnType<typeof senderFor>): Query {
  return async (text, values = []) => {
    const [row = {}] = await send(
      `SELECT coalesce(json_agg(found), '[]')::text FROM (${text}) AS found`,
      values.map(String),
    );
    return JSON.parse(String(Object.values(row)[0]));
  };
}

function adapt(tx: unknown): Send {
  const has = (name: string) => typeof Reflect.get(Object(tx), name) === "function";
  const call = (name: string, ...args: unknown[]) => Reflect.apply(Reflect.get(Object(tx), name), tx, args);
  if (has("unsafe")) {
    // A reserved connection of postgres.js has `release`, and may have sent BEGIN by hand.
    if (has("savepoint") || has("release")) return (text, values) => call("unsafe", text, values);
    throw wrong("is a pool, which is no transaction; pass what sql.begin() gives to its function");
  }
  if (typeof tx === "function") return (text, values) => tx(text, values);
  if (!has("query")) throw wrong(has("then") ? "is a promise; is an await missing?" : EXPECTED);
  if ("idleCount" in Object(tx)) {
    throw wrong("is a pool, which is no transaction; take a client with pool.connect(), and send BEGIN on it");
  }
  return has("getTransactionStatus") ? checkingStatus(Object(tx)) : (text, values) => call("query", text, values);
}

/** As much of a recent `pg` client as is needed to tell whether it is in a transaction. */
interface PgClient {
  readyForQuery?: boolean;
  getTransactionStatus(): string | null;
  query(text: string, values?: string[]): Promise<unknown>;
}

/** Our latest statement on each client. Ours take turns, or each would wait for the other to leave the client idle. */
const latestSends = new WeakMap<PgClient, Promise<unknown>>();

/**
 * The transaction may end while the jobs are checked, as when one promise of a `Promise.all` rejects. A statement that is queued
 * behind that ROLLBACK would commit by itself. So each waits until the client is idle, when its status is true.
 */
function checkingStatus(client: PgClient): Send {
  async function send(text: string, values: string[]): Promise<unknown> {
    while (client.readyForQuery === false) await client.query("SELECT");
    if (/^[TE]$/.test(client.getTransactionStatus() ?? "")) return client.query(text, values);
    throw wrong("has no open transaction; send BEGIN first, and await the enqueue before COMMIT");
  }
  return (text, values) => {
    const inTurn = () => send(text, values);
    const sending = latestSends.get(client)?.then(inTurn, inTurn) ?? inTurn();
    latestSends.set(client, sending);
    return sending;
  };
}

function wrong(problem: string): MillraceError {
  return new MillraceError("usage", `tx ${problem}`, { field: "tx" });
}
