import { writeFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";

/** A clock that all threads of a process share, finer than a millisecond. */
export function preciseNow(): number {
  return performance.timeOrigin + performance.now();
}

export function empty(): void {}

export function sinceSent({ sentAt }: { sentAt: number }): number {
  return preciseNow() - sentAt;
}

const waitsMs: number[] = [];

/** For a queue that keeps no result. `writeWaits` hands over what its worker has noted. */
export function noteWait(data: { sentAt: number }): void {
  waitsMs.push(sinceSent(data));
}

export function writeWaits({ path }: { path: string }): void {
  writeFileSync(path, JSON.stringify(waitsMs.splice(0)));
}

export async function pause({ ms }: { ms: number }) {
  const fromMs = preciseNow();
  await setTimeout(ms);
  return { fromMs, toMs: preciseNow() };
}

/** A fixed amount of arithmetic. */
export function crunch({ rounds }: { rounds: number }): number {
  let hash = 1;
  for (let round = 0; round < rounds; round++) hash = (Math.imul(hash, 1_103_515_245) + round) ^ (hash >>> 13);
  return hash;
}

export interface Order {
  orderId: string;
  placedAt: string;
  customer: { id: string; email: string; locale: string; street: string };
  note: string;
  lines: { sku: string; title: string; quantity: number; unitCents: number }[];
}

export function invoice({ orderId, customer, lines }: Order) {
  const totalCents = lines.reduce((sum, line) => sum + line.quantity * line.unitCents, 0);
  return { invoiceId: `invoice-for-${orderId}`, sentTo: customer.email, totalCents };
}
