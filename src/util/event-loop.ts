import { setImmediate } from "node:timers/promises";

/** The longest that work which asks here may run on before timers and requests get their turn. */
const SLICE_MS = 10;

let slice: { sinceMs: number; nextTurn: Promise<void> } | undefined;

/**
 * Call it before each piece of repeated work that does no I/O. It gives a promise to await when the event loop has not
 * turned for a while, and otherwise nothing, so that the common case costs no turn.
 */
export function turnIfDue(): Promise<void> | undefined {
  slice ??= {
    sinceMs: performance.now(),
    nextTurn: setImmediate().then(() => {
      slice = undefined;
    }),
  };
  return performance.now() - slice.sinceMs < SLICE_MS ? undefined : slice.nextTurn.then(turnIfDue);
}

/** As `Array.from(items, convert)`, but long work lets the event loop turn, so that leases and other requests go on. */
export async function mapInSlices<Item, Result>(
  items: readonly Item[],
  convert: (item: Item, index: number) => Result,
): Promise<Result[]> {
  const results: Result[] = [];
  let endMs = performance.now() + SLICE_MS;
  for (const item of items) {
    if (performance.now() >= endMs) {
      await setImmediate();
      endMs = performance.now() + SLICE_MS;
    }
    results.push(convert(item, results.length));
  }
  return results;
}
