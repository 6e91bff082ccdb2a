import { setImmediate } from "node:timers/promises";

const SLICE_MS = 10;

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
