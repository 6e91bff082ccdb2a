import { isPolicyViolation, NoScopeError, PolicyEnqueueError, ScopeStateError } from "./errors.ts";
import type { Intent, Policy, Task } from "./intent.ts";
import { type Chamber, type Frame, IN_POLICY, shared } from "./shared.ts";

/** Buffers an intent where `frame` stands. `entryPoint` is the function the user called, for stack traces. */
export function admit(frame: Frame, intent: Intent, entryPoint: Task): void {
  const { chamber, regions } = frame;
  if (frame.inPolicy) {
    throw new PolicyEnqueueError(`Cannot enqueue ${intent.name} from a policy: policies judge intents and add none.`);
  }
  if (!chamber) {
    throw new NoScopeError(`Cannot enqueue ${intent.name} outside a scope. Wrap the work in scope(() => ...).`);
  }
  if (chamber.state !== "open") {
    throw new ScopeStateError(
      `Cannot enqueue ${intent.name}: its scope was already ${chamber.state}. Is an await missing?`,
    );
  }
  try {
    for (const policy of observers(frame)) shared.storage.run(IN_POLICY, () => policy.onEnqueue?.(intent));
  } catch (error) {
    if (isPolicyViolation(error) && Object.isExtensible(error)) Error.captureStackTrace(error, entryPoint);
    throw error;
  }
  chamber.entries.push({ intent, regions });
}

/** Outer scopes observe now rather than at hand-over, so that a refusal is thrown at the line that caused it. */
function observers(frame: Frame): Set<Policy> {
  const policies = new Set(frame.regions.map((region) => region.policy).reverse());
  for (let chamber: Chamber | undefined = frame.chamber; chamber; chamber = chamber.parent) {
    if (chamber.policy) policies.add(chamber.policy);
  }
  return policies;
}
