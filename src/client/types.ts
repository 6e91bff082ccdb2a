// What the client's methods take and give, for a handlers module. model/handler-types.ts reads its names and data.
import type { RecurringInput } from "../control/recurring/entries.ts";
import type { AnyHandlers, JobName, RequestFor } from "../model/enqueue/handler-types.ts";
import type { OnEndOptions } from "../model/job.ts";
import type { AfterJson } from "../model/json/types.ts";

export type { AnyHandlers };

/** A result is stored as JSON, so this is what arrives of what the handler returns. */
export type ResultOf<F> = F extends (...args: never[]) => infer Result ? AfterJson<Awaited<Result>> : unknown;

/**
 * An open transaction on the store's Postgres database: a client of `pg` after BEGIN, what `sql.begin` of postgres.js gives, or a
 * function that runs a statement in one and resolves to its rows.
 */
export type Transaction =
  | { query(text: string, values: string[]): PromiseLike<unknown> }
  | { unsafe(text: string, values: string[]): PromiseLike<unknown> }
  | ((text: string, values: string[]) => PromiseLike<unknown>);

export interface TransactionOption {
  /** The jobs are added if, and only if, this transaction commits. It needs a Postgres store, and no HTTP in between. */
  tx?: Transaction | undefined;
}

/** The `onEnd` job goes to the batch's queue, unless it names another. */
export interface BatchOptions<Handlers = AnyHandlers> extends TransactionOption {
  onEnd?: RequestFor<Handlers, JobName<Handlers>, OnEndOptions>;
}

/** A recurring job, as `setRecurring` takes it. */
export type RecurringRequest<Handlers = AnyHandlers> = RequestFor<
  Handlers,
  JobName<Handlers>,
  Omit<RecurringInput, "name" | "data">
>;

declare const RESULT: unique symbol;

/** A plain string, whose type remembers what the job returns. */
export type JobId<Result = unknown> = string & { readonly [RESULT]?: Result };
