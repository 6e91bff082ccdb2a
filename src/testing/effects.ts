import { DropAll, type Intent, Scope, type Task } from "../airlock/index.ts";

/** What the code under test has asked for so far. None of it is carried out. */
export interface Effects {
  /** In order. A nested scope's intents appear once it has succeeded, less those that its own policy dropped. */
  readonly intents: readonly Intent[];
  /** The intents of one task, given as a function or by name. */
  of(task: Task | string): readonly Intent[];
}

/**
 * Wraps a test so that its side effects are suppressed and exposed. The runner's own arguments follow `effects`.
 *
 * @example
 * test("an order sends one receipt", withEffects(async (effects) => {
 *   await placeOrder(42);
 *   assert.deepEqual(effects.of(sendReceipt).map((intent) => intent.args), [[42]]);
 * }));
 */
export function withEffects<Args extends unknown[]>(
  test: (effects: Effects, ...args: Args) => unknown,
): (...args: Args) => Promise<void> {
  return async (...args) => {
    const scope = new Scope({ root: true, policy: new DropAll() });
    const effects: Effects = {
      get intents() {
        return scope.intents;
      },
      of: (task) => scope.intents.filter((intent) => (typeof task === "string" ? intent.name : intent.task) === task),
    };
    await scope.run(() => test(effects, ...args));
  };
}
