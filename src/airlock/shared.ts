// What every copy of the package in one thread has in common. A handler may import a copy of its own, so all
// of it is plain data: no private field or class identity is needed to join a scope that another copy opened.
import { AsyncLocalStorage } from "node:async_hooks";
import type { Executor, Intent, Policy } from "./intent.ts";
import type { Scope } from "./scope.ts";

/** A policy added by `withPolicy`. It gates at the flush of the scope at `depth`, the one it was added in. */
export interface Region {
  readonly policy: Policy;
  readonly depth: number;
}

export interface Entry {
  readonly intent: Intent;
  readonly regions: readonly Region[];
}

export type ScopeState = "open" | "flushed" | "discarded";

/** The inside of a scope. */
export interface Chamber {
  readonly scope: Scope;
  readonly parent: Chamber | undefined;
  /** 1 for a root. */
  readonly depth: number;
  readonly policy: Policy | undefined;
  readonly entries: Entry[];
  state: ScopeState;
}

/** Where the running code stands. */
export interface Frame {
  readonly chamber: Chamber | undefined;
  readonly regions: readonly Region[];
  readonly inPolicy: boolean;
}

/** What a scope uses when it is given no policy or executor of its own. */
export interface Configuration {
  policy?: Policy | undefined;
  executor?: Executor | undefined;
}

interface Shared {
  readonly storage: AsyncLocalStorage<Frame>;
  configuration: Configuration;
}

// Other versions read these shapes: add fields if need be, and never change one.
const KEY = Symbol.for("millrace.airlock");
const realm: typeof globalThis & { [KEY]?: Shared } = globalThis;
realm[KEY] ??= { storage: new AsyncLocalStorage(), configuration: {} };

export const shared: Shared = realm[KEY];

export const OUTSIDE: Frame = { chamber: undefined, regions: [], inPolicy: false };
export const IN_POLICY: Frame = { ...OUTSIDE, inPolicy: true };

export function currentFrame(): Frame {
  return shared.storage.getStore() ?? OUTSIDE;
}

/** The first of `start` and the chambers around it, innermost first, that passes `test`. */
export function closest(start: Chamber | undefined, test: (chamber: Chamber) => boolean): Chamber | undefined {
  let chamber = start;
  while (chamber && !test(chamber)) chamber = chamber.parent;
  return chamber;
}
