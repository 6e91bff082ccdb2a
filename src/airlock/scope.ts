import { admit } from "./admit.ts";
import { checkConfiguration, checkOptions } from "./configure.ts";
import { DispatchError, type DispatchFailure, ScopeStateError } from "./errors.ts";
import { callTask } from "./executors.ts";
import { gate, holderOf } from "./gate.ts";
import { createIntent, type Executor, type Intent, type IntentOptions, type Task, type TaskArgs } from "./intent.ts";
import {
  type Chamber,
  type Configuration,
  closest,
  currentFrame,
  type Frame,
  OUTSIDE,
  type ScopeState,
  shared,
} from "./shared.ts";

export interface ScopeOptions extends Configuration {
  /** Stand alone even inside another scope or `withPolicy` region: nothing around sees these intents. */
  root?: boolean;
  /** Let nested scopes dispatch for themselves, always or for some intents. By default this scope takes them over. */
  releaseNested?: boolean | ((intent: Intent) => boolean);
}

/** How the function of a scope ended. */
export type Outcome = { readonly ok: true; readonly value: unknown } | { readonly ok: false; readonly error: unknown };

const OPTIONS = ["policy", "executor", "root", "releaseNested"];

const isOpen = (chamber: Chamber) => chamber.state === "open";

/**
 * A buffer of intents with one ending: flushed or discarded. It nests in the scope that is open where it is made.
 *
 * @example
 * class NewestFirst extends Scope {
 *   protected override dispatchAll(intents: readonly Intent[]) {
 *     return super.dispatchAll(intents.toReversed());
 *   }
 * }
 * await new NewestFirst().run(() => placeOrder());
 */
export class Scope {
  readonly #chamber: Chamber;
  readonly #frame: Frame;
  readonly #executor: Executor;
  readonly #releaseNested: ScopeOptions["releaseNested"];

  constructor(options: ScopeOptions = {}) {
    // A subclass may have options of its own.
    if (new.target === Scope) checkOptions(options, OPTIONS);
    checkConfiguration(options);
    const around = options.root ? OUTSIDE : currentFrame();
    const parent = closest(around.chamber, isOpen);
    const policy = options.policy ?? shared.configuration.policy;
    this.#chamber = { scope: this, parent, depth: (parent?.depth ?? 0) + 1, policy, entries: [], state: "open" };
    this.#frame = { chamber: this.#chamber, regions: around.regions, inPolicy: around.inPolicy };
    this.#executor = options.executor ?? shared.configuration.executor ?? callTask;
    this.#releaseNested = options.releaseNested;
  }

  /** Everything enqueued here or handed over by a nested scope, in order, whether or not it left. */
  get intents(): readonly Intent[] {
    return this.#chamber.entries.map((entry) => entry.intent);
  }

  get state(): ScopeState {
    return this.#chamber.state;
  }

  /** Like `enqueue`, but works where the async context was lost. A current scope nested in this one still gets it. */
  enqueue<T extends Task>(task: T, ...args: TaskArgs<T>): void {
    admit(this.#target(), createIntent({}, task, args), Scope.prototype.enqueue);
  }

  /** `enqueue` with dispatch options. */
  enqueueWith<T extends Task>(options: IntentOptions, task: T, ...args: TaskArgs<T>): void {
    admit(this.#target(), createIntent(options, task, args), Scope.prototype.enqueueWith);
  }

  /** Calls `fn` with this scope current, and leaves it open: end it with `flush` or `discard`. */
  enter<Result>(fn: (scope: this) => Result): Result {
    this.#assertOpen("enter");
    return shared.storage.run(this.#frame, fn, this);
  }

  /** Calls `fn` with this scope current, then ends it as `shouldFlush` says, unless `fn` already has. */
  async run<Result>(fn: (scope: this) => Result): Promise<Awaited<Result>> {
    let value: Awaited<Result>;
    try {
      value = await this.enter(fn);
    } catch (error) {
      await this.#end({ ok: false, error })?.catch((flushError: unknown) => {
        throw new AggregateError([error, flushError], "The scope's function threw, and then its flush failed.");
      });
      throw error;
    }
    const flushing = this.#end({ ok: true, value });
    if (flushing) await flushing;
    return value;
  }

  /** Ends the scope and sends on what the policies allow. Resolves to those intents. */
  async flush(): Promise<readonly Intent[]> {
    this.#assertOpen("flush");
    const chamber = this.#chamber;
    chamber.state = "flushed";
    let allowed: Intent[];
    try {
      allowed = chamber.entries.length === 0 ? [] : await gate(chamber);
    } catch (error) {
      chamber.state = "discarded";
      throw error;
    }
    // Outside every scope, so that what a task starts does not carry this one along.
    await shared.storage.run(OUTSIDE, () => this.dispatchAll(allowed));
    return allowed;
  }

  /** Ends the scope and sends nothing. Returns what was held. */
  discard(): readonly Intent[] {
    this.#assertOpen("discard");
    this.#chamber.state = "discarded";
    return this.intents;
  }

  /** Whether an intent leaving a nested scope may pass this one by. May be asked more than once. */
  shouldRelease(intent: Intent): boolean {
    return typeof this.#releaseNested === "function" ? this.#releaseNested(intent) : this.#releaseNested === true;
  }

  /** Override to change when `run` flushes. */
  protected shouldFlush(outcome: Outcome): boolean {
    return outcome.ok;
  }

  /**
   * Sends on the allowed intents: to the parent, or one at a time to the executor. A failure does not stop the
   * rest, and is reported after them in a DispatchError. Override to reorder, batch, or wait for a commit.
   */
  protected async dispatchAll(intents: readonly Intent[]): Promise<void> {
    const leaving = this.#chamber.parent ? this.#handOver(intents) : intents;
    const execute = this.#executor;
    const failures: DispatchFailure[] = [];
    for (const intent of leaving) {
      try {
        await execute(intent);
      } catch (error) {
        failures.push({ intent, error });
      }
    }
    if (failures.length > 0) throw new DispatchError(failures, leaving.length);
  }

  /** All at once, so that sibling scopes do not interleave. Returns the intents that no outer scope holds. */
  #handOver(intents: readonly Intent[]): Intent[] {
    const routes = intents.map((intent) => ({ intent, holder: holderOf(this.#chamber, intent) }));
    const late = routes.find(({ holder }) => holder && !isOpen(holder));
    if (late) {
      throw new ScopeStateError(
        `Cannot hand over ${late.intent.name}: the outer scope was already ${late.holder?.state}. ` +
          "Await the nested scope, or open it with { root: true }.",
      );
    }
    for (const { intent, holder } of routes) {
      holder?.entries.push({ intent, regions: this.#frame.regions.filter(({ depth }) => depth <= holder.depth) });
    }
    return routes.filter(({ holder }) => !holder).map(({ intent }) => intent);
  }

  #end(outcome: Outcome): Promise<unknown> | undefined {
    const chamber = this.#chamber;
    if (!isOpen(chamber)) return undefined;
    if (!this.shouldFlush(outcome)) chamber.state = "discarded";
    // Most job attempts enqueue nothing. Spare them a flush, unless a subclass may be waiting for it.
    else if (chamber.entries.length === 0 && this.constructor === Scope) chamber.state = "flushed";
    else return this.flush();
    return undefined;
  }

  #target(): Frame {
    const frame = currentFrame();
    return frame.inPolicy || closest(frame.chamber, (chamber) => chamber === this.#chamber) ? frame : this.#frame;
  }

  #assertOpen(action: string): void {
    if (!isOpen(this.#chamber)) throw new ScopeStateError(`Cannot ${action} a scope that was already ${this.state}.`);
  }
}
