import { isUnavailable, MillraceError, messageOf } from "../../model/errors.ts";
import { systemClock } from "../../util/clock.ts";
import { createWarn, type Warn } from "../drivers.ts";
import type { StoreOptions } from "../ports.ts";
import { ServerClock } from "../server-clock.ts";
import type { Address } from "./link/address.ts";
import { connect } from "./link/connect.ts";
import type { Connection } from "./link/connection.ts";
import { READ_ONLY, sqlStateOf, unavailable } from "./link/errors.ts";
import { Pool } from "./link/pool.ts";

/**
 * Runs a statement, and resolves to its rows. Numbers of every type arrive as numbers, and `json` and `jsonb` parsed. It
 * rejects with a MillraceError, of which `sqlStateOf` in link/errors.ts gives the SQLSTATE.
 */
export type Query = <Row = Record<string, unknown>>(text: string, values?: readonly unknown[]) => Promise<Row[]>;

export interface CallOptions {
  /** For a small call that must not wait behind others, such as renewing leases. One connection is kept for these. */
  isUrgent?: boolean;
  /** In place of `timeoutSeconds`. */
  limitMs?: number;
  /** Runs in place of the statement where no transaction has to be opened for it, and so may commit as it goes. */
  asProcedure?: string;
}

/** The server's time in whole epoch milliseconds, as an expression. */
export const NOW_MS = "floor(date_part('epoch', clock_timestamp()) * 1000)::bigint";

const OLDEST_VERSION = 13;
/** Making the schema takes a while, and may wait for another manager that does the same. */
const PREPARE_LIMIT_MS = 60_000;
/**
 * How often the server's clock, settings and schema are read again. While calls are frequent, that is done after one of them,
 * and holds none up. A call waits for it only if the last reading is too old.
 */
const CHECK_GAP_MS = { afterCall: 4000, beforeCall: 5000 };
/** How often a transaction is run, if Postgres rolls it back each time to end a deadlock. */
const MAX_TRIES = 4;

const GREETING = `SELECT ${NOW_MS} AS "nowMs", current_setting('server_version_num')::int / 10000 AS version,
  current_setting('server_encoding') AS encoding, current_setting('transaction_read_only')::boolean AS "isReadOnly",
  current_setting('transaction_isolation') AS isolation`;

interface Greeting {
  nowMs: number;
  version: number;
  encoding: string;
  isReadOnly: boolean;
  isolation: string;
}

/** Runs statements on a pool of connections, checks each server that it meets, and keeps track of the server's clock. */
export class Database {
  /** The manager that uses this database, if one does. Its claims name it. */
  host: string | undefined;
  /** The schema's name, in quotes. `address.schemaName` has none. */
  readonly schema: string;
  readonly address: Address;
  readonly options: StoreOptions;
  readonly warn: Warn;
  /** Runs on each new connection before it is used, and again every few seconds. If it rejects, the connection is given up. */
  prepare: ((query: Query) => Promise<void>) | undefined;
  readonly #pool: Pool;
  readonly #clock = new ServerClock();
  readonly #closing = new AbortController();
  #checkedAtMs = 0;
  #wasAccepted = false;
  #isClosed = false;
  /** Whether that is the default of every session so far. */
  #isReadCommitted = true;
  #outage: "unopened" | "none" | "logged" | "unlogged" = "unopened";

  constructor(address: Address, options: StoreOptions) {
    this.address = address;
    this.options = options;
    this.warn = createWarn(options.log);
    this.schema = `"${address.schemaName}"`;
    this.#pool = new Pool(address, () => this.connect());
  }

  nowMs(): number {
    return this.#clock.nowMs();
  }

  /** One statement in one round trip, and a READ COMMITTED transaction of its own. */
  query<Row = Record<string, unknown>>(text: string, values?: readonly unknown[], call: CallOptions = {}) {
    return this.#run(call, (connection): Promise<Row[]> => {
      if (this.#isReadCommitted) return connection.query(call.asProcedure ?? text, values, call.limitMs);
      return this.#inTransaction(connection, call, (query) => query(text, values));
    });
  }

  /** A READ COMMITTED transaction. `work` sends one statement at a time, and runs again after a deadlock. */
  transaction<T>(work: (query: Query) => Promise<T>, call: CallOptions = {}): Promise<T> {
    return this.#run(call, (connection) => this.#inTransaction(connection, call, work));
  }

  /** A checked connection outside the pool, which the caller closes. */
  connect(): Promise<Connection> {
    return connect(this.address, (connection) => this.#accept(connection), this.#closing.signal);
  }

  /** Waits for the calls that are under way. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#pool.close();
    this.#closing.abort();
  }

  async #run<T>(call: CallOptions, work: (connection: Connection) => Promise<T>): Promise<T> {
    try {
      const result = await this.#pool.use(async (connection) => {
        await this.#checkIfOlder(CHECK_GAP_MS.beforeCall, connection);
        for (let tries = 1; ; tries++) {
          try {
            return await work(connection);
          } catch (error) {
            if (sqlStateOf(error) !== "40P01" || tries === MAX_TRIES) throw error;
          }
        }
      }, call.isUrgent);
      if (this.#outage === "logged")
        this.options.log.info(`Postgres at ${this.address.description} is available again`);
      this.#outage = "none";
      this.#checkAfterCall();
      return result;
    } catch (error) {
      if (isUnavailable(error) && this.#outage === "none" && !this.#isClosed) {
        this.#outage = this.warn("outage", error.message) ? "logged" : "unlogged";
      }
      throw error;
    }
  }

  async #inTransaction<T>(connection: Connection, call: CallOptions, work: (query: Query) => Promise<T>): Promise<T> {
    // If this process freezes, the server ends the transaction, and so frees its locks.
    const idleMs = Math.ceil(this.address.timeoutMs * 2);
    await connection.query(
      `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = ${idleMs}`,
    );
    try {
      const result = await work((text, values) => connection.query(text, values, call.limitMs));
      await connection.query("COMMIT", [], call.limitMs);
      return result;
    } catch (error) {
      await connection.query("ROLLBACK").catch(() => connection.close());
      throw error;
    }
  }

  /** A failure closes the connections, so the next call meets it again on a new one, and reports it. */
  #checkAfterCall(): void {
    if (!this.#isCheckOlder(CHECK_GAP_MS.afterCall)) return;
    this.#pool.use((connection) => this.#checkIfOlder(CHECK_GAP_MS.afterCall, connection)).catch(() => {});
  }

  async #checkIfOlder(gapMs: number, connection: Connection): Promise<void> {
    if (this.#isCheckOlder(gapMs)) await this.#accept(connection);
  }

  #isCheckOlder(gapMs: number): boolean {
    return systemClock.elapsedMs() - this.#checkedAtMs > gapMs;
  }

  /** Once the store has been open, whatever is wrong with the server is an outage: the caller's request is not at fault. */
  async #accept(connection: Connection): Promise<void> {
    try {
      await this.#check(connection);
      this.#wasAccepted = true;
    } catch (error) {
      void connection.close();
      throw this.#wasAccepted && !isUnavailable(error) ? new MillraceError("unavailable", messageOf(error)) : error;
    }
  }

  async #check(connection: Connection): Promise<void> {
    const sentAtMs = systemClock.elapsedMs();
    this.#checkedAtMs = sentAtMs;
    const [greeting] = await connection.query<Greeting>(GREETING);
    if (!greeting) throw unavailable(this.address, "it gave an empty answer");
    const { nowMs, version, encoding, isReadOnly, isolation } = greeting;
    const server = `Postgres at ${this.address.description}`;
    if (version < OLDEST_VERSION) {
      throw new MillraceError("config", `${server} is version ${version}; ${OLDEST_VERSION} or later is needed`);
    }
    if (encoding !== "UTF8") {
      throw new MillraceError("config", `${server} has the encoding ${encoding}; UTF8 is needed`);
    }
    if (isReadOnly && !this.options.readOnly) throw unavailable(this.address, READ_ONLY);
    this.#clock.correct(nowMs, sentAtMs);
    this.#isReadCommitted &&= isolation === "read committed";
    const limitMs = this.#wasAccepted ? undefined : PREPARE_LIMIT_MS;
    await this.prepare?.((text, values) => connection.query(text, values, limitMs));
  }
}
