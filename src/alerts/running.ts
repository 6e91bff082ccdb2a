import type { Cooldowns } from "./cooldowns.ts";

/** On the global object, since a config file may import another copy of millrace than the one that runs it. */
const SLOT = Symbol.for("millrace.alertCooldowns.v1");

/** The cooldowns of each manager that runs on this thread. */
export function runningCooldowns(): Set<Cooldowns> {
  if (!Reflect.has(globalThis, SLOT)) Reflect.defineProperty(globalThis, SLOT, { value: new Set() });
  return Reflect.get(globalThis, SLOT);
}
