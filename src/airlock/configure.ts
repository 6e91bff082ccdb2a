import type { Policy } from "./intent.ts";
import { type Configuration, shared } from "./shared.ts";

/**
 * Sets the defaults of scopes opened from now on in this thread. A key left out keeps its value.
 *
 * @example
 * configure({ executor: queueExecutor(client, { queue: "emails" }) });
 */
export function configure(configuration: Configuration): void {
  checkOptions(configuration, ["policy", "executor"]);
  checkConfiguration(configuration);
  shared.configuration = { ...shared.configuration, ...configuration };
}

/** Goes back to allowing every intent and calling its task. */
export function resetConfiguration(): void {
  shared.configuration = {};
}

export function checkConfiguration({ policy, executor }: Configuration): void {
  if (policy !== undefined) checkPolicy(policy);
  if (executor !== undefined && typeof executor !== "function") {
    throw new TypeError(`An executor must be a function that takes an intent, got ${typeof executor}.`);
  }
}

/** A policy given in place of the options, or under a wrong key, would otherwise leave everything allowed. */
export function checkOptions(options: object, known: readonly string[]): void {
  if ("allows" in options || "onEnqueue" in options) throw new TypeError("A policy goes in the options: { policy }.");
  for (const key in options) {
    if (!known.includes(key)) throw new TypeError(`${key} is not an option here. The options are ${known.join(", ")}.`);
  }
}

/** Both hooks are optional, so `DropAll` without `new`, or a list, would otherwise allow everything. */
export function checkPolicy(policy: Policy): void {
  if (Array.isArray(policy)) throw new TypeError("A policy cannot be a list. Use new CompositePolicy(...policies).");
  if (typeof policy !== "object" || policy === null) {
    const got = policy === null ? "null" : typeof policy;
    throw new TypeError(`A policy must be an object, such as new DropAll(); got ${got}.`);
  }
}
