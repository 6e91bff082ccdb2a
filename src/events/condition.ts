import type { MillraceEvent } from "../model/events.ts";
import type { Condition } from "../model/listeners.ts";

export function meets(event: MillraceEvent, condition: Condition): boolean {
  return Object.entries(condition).every(([path, expected]) => {
    const value = path.split(".").reduce<unknown>(ownField, event);
    if (Array.isArray(expected)) return expected.some((each) => each === value);
    if (typeof expected !== "object" || expected === null) return value === expected;
    return typeof value === "number" && value >= (expected.atLeast ?? value) && value <= (expected.atMost ?? value);
  });
}

function ownField(holder: unknown, key: string): unknown {
  return typeof holder === "object" && holder !== null && Object.hasOwn(holder, key)
    ? Reflect.get(holder, key)
    : undefined;
}
