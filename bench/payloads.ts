import { seededRandom } from "../src/simulator/random.ts";
import { empty, invoice, type Order } from "./handlers.ts";

const random = seededRandom(1);
const upTo = (most: number) => 1 + Math.floor(random() * most);
const code = () => upTo(2 ** 40).toString(36);

/** An order of about 1.1 KB as JSON. No two are alike, and neither are their invoices. */
function order(index: number): Order {
  return {
    orderId: `order-${index}`,
    placedAt: new Date(1_700_000_000_000 + index * 1000).toISOString(),
    customer: { id: code(), email: `${code()}@example.com`, locale: "en-GB", street: `${upTo(200)} ${code()} Road` },
    note: `Leave it with "${code()}" at number ${upTo(200)} if nobody is in.`,
    lines: Array.from({ length: 9 }, () => ({
      sku: code(),
      title: `Item ${code()} in ${code()}, size ${upTo(50)}`,
      quantity: upTo(5),
      unitCents: upTo(20_000),
    })),
  };
}

/** What a job carries and does, on every side. `name` is its handler's export in handlers.ts. */
export const PAYLOADS = {
  real: { name: "invoice", dataOf: order, handle: (data: unknown) => invoice(data as Order) },
  empty: { name: "empty", dataOf: () => ({}), handle: empty },
} satisfies Record<string, { name: string; dataOf(index: number): unknown; handle(data: unknown): unknown }>;

export type Payload = keyof typeof PAYLOADS;

/** Calls `add` with the data of `count` jobs, a list at a time. */
export async function inLists(
  payload: Payload,
  count: number,
  add: (list: unknown[], firstIndex: number) => unknown,
  listSize = 1000,
): Promise<void> {
  for (let first = 0; first < count; first += listSize) {
    const length = Math.min(listSize, count - first);
    await add(
      Array.from({ length }, (_, at) => PAYLOADS[payload].dataOf(first + at)),
      first,
    );
  }
}
