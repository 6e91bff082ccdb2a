import { randomUUID } from "node:crypto";
import { isUnavailable } from "../../../model/errors.ts";
import { type QueueConfig, rateWindowMs } from "../../../model/queue.ts";
import { keyLimitsOf } from "../../admission.ts";
import type { JobChange } from "../../ports.ts";
import type { CallOptions, Database } from "../database.ts";
import { readChanges } from "./signals.ts";

/** How a job store tells watchers in its own process. Its notifications carry `sender`, so that they can be told apart. */
export interface OwnChanges {
  sender: string;
  tell(change: JobChange): void;
}

/** How many steps one call spends on an inbox, before it goes on with what is left there. */
export const MAX_INBOX_STEPS = 10;

/** Calls the functions of sql/, each in one round trip. */
export class Calls {
  readonly database: Database;
  readonly #own: OwnChanges;

  constructor(database: Database, own: OwnChanges = { sender: randomUUID(), tell: () => {} }) {
    this.database = database;
    this.#own = own;
  }

  /** For a function whose changes, if it makes any, nobody needs to hear of at once. */
  async quietly<Answer>(name: string, values: readonly unknown[], options?: CallOptions): Promise<Answer> {
    const row = await this.#select<{ answer: Answer }>(name, values, "", [], options);
    return row.answer;
  }

  async change<Answer>(name: string, values: readonly unknown[], options?: CallOptions): Promise<Answer> {
    const announce = `, ${this.database.schema}.announce($${values.length + 1}) AS changes`;
    const row = await this.#select<{ answer: Answer; changes: string }>(
      name,
      values,
      announce,
      [this.#own.sender],
      options,
    );
    for (const change of readChanges(row.changes)) this.#own.tell(change);
    return row.answer;
  }

  /** As `change`, but other processes hear of it while it is still being written to disk. See sql/adding/early-commit.ts. */
  changeEarly<Answer>(name: "add" | "add_to_inbox", values: readonly unknown[]): Promise<Answer> {
    const asProcedure = `CALL ${this.database.schema}.${name}_early(${placesOf(values.length + 1)})`;
    return this.change(name, values, { asProcedure });
  }

  async takeIn(source: string): Promise<void> {
    for (let step = 0; step < MAX_INBOX_STEPS; step++) if (!(await this.change<boolean>("take_in", [source]))) return;
  }

  /**
   * A reading shows a job in the inbox as if nothing stood in its way. So where it can, this takes such jobs in, and then
   * reads again.
   */
  async readTakenIn<Reading>(
    read: () => Promise<Reading>,
    pendingOf: (reading: Reading) => string[],
  ): Promise<Reading> {
    const reading = await read();
    const sources = this.database.options.readOnly ? [] : pendingOf(reading);
    if (sources.length === 0) return reading;
    try {
      for (const source of sources) await this.change("take_in", [source]);
    } catch (error) {
      if (isUnavailable(error)) return reading;
      throw error;
    }
    return read();
  }

  async #select<Row>(name: string, values: readonly unknown[], rest: string, more: unknown[], options?: CallOptions) {
    const text = `SELECT ${this.database.schema}.${name}(${placesOf(values.length)}) AS answer${rest}`;
    const [row] = await this.database.query<Row>(text, [...values, ...more], options);
    if (!row) throw new Error(`${name} gave no answer`);
    return row;
  }
}

function placesOf(count: number): string {
  return Array.from({ length: count }, (_, index) => `$${index + 1}`).join(", ");
}

/** No duration in a store is longer than this, which is about 30,000 years. */
const LONGEST_MS = 1e15;

export function toMs(seconds: number): number {
  return Math.min(Math.ceil(seconds * 1000), LONGEST_MS);
}

/** The type `queue` of sql/tables.ts. */
export function queueRow(queue: QueueConfig) {
  const { leaseSeconds, maxStalls, maxActive, rateLimit, keepCompleted, keepFailed } = queue.jobs;
  const perKey = keyLimitsOf(queue);
  return {
    name: queue.name,
    sources: queue.sources,
    lease_ms: toMs(leaseSeconds),
    max_stalls: maxStalls,
    max_active: maxActive,
    rate_max: rateLimit?.max,
    rate_window_ms: rateLimit && Math.ceil(rateWindowMs(rateLimit)),
    key_max_active: perKey.maxActive,
    key_rate_max: perKey.rate?.max,
    key_window_ms: perKey.rate && Math.ceil(perKey.rate.windowMs),
    keep_counts: [keepCompleted.count, keepFailed.count],
    keep_ms: [toMs(keepCompleted.seconds), toMs(keepFailed.seconds)],
  };
}
