import type { Flush, Intent, Policy } from "./intent.ts";
import { type Chamber, closest, type Entry, IN_POLICY, shared } from "./shared.ts";

/** The scope that takes over an intent leaving `chamber`, or none if every scope around lets it go. */
export function holderOf(chamber: Chamber, intent: Intent): Chamber | undefined {
  return closest(chamber.parent, (outer) => !outer.scope.shouldRelease(intent));
}

/** The intents that the policies allow, in order. All are judged before any leaves. */
export function gate(chamber: Chamber): Promise<Intent[]> {
  return shared.storage.run(IN_POLICY, async () => {
    const flush: Flush = Object.freeze({ intents: Object.freeze(chamber.entries.map((entry) => entry.intent)) });
    const allowed: Intent[] = [];
    for (const entry of chamber.entries) {
      const policies = gatekeepers(chamber, entry);
      if (policies.size === 0 || (await askEach(policies, entry.intent, flush))) allowed.push(entry.intent);
    }
    return allowed;
  });
}

/** Asks every policy, even after a no, so that those which count or record miss nothing. */
export async function askEach(policies: Iterable<Policy>, intent: Intent, flush: Flush): Promise<boolean> {
  let allowed = true;
  for (const policy of policies) {
    if (policy.allows && !(await policy.allows(intent, flush))) allowed = false;
  }
  return allowed;
}

function gatekeepers(chamber: Chamber, { intent, regions }: Entry): Set<Policy> {
  const holder = holderOf(chamber, intent);
  const due = regions.filter((region) => !holder || region.depth > holder.depth);
  const policies = new Set(due.map((region) => region.policy).reverse());
  if (chamber.policy) policies.add(chamber.policy);
  // A policy that will judge this intent further out, as a configured one does, must not count it twice.
  for (let outer = holder; outer; outer = holderOf(outer, intent)) {
    if (outer.policy) policies.delete(outer.policy);
  }
  return policies;
}
