import { randomInt } from "node:crypto";
import type { AttemptUpdate, Lease } from "../../ports.ts";
import { type Calls, toMs } from "./calls.ts";
import { toStored } from "./text.ts";

/** All jobs of a claim share one. It is random, because a crash of the server could make a counter give a number twice. */
export function newLeaseNumber(): number {
  return randomInt(1, 2 ** 47);
}

/** A job's token is this, and then the address of its row, such as `(12,3)`, where it is soonest found. */
export function tokenStart(leaseNumber: number, claimedAtMs: number): string {
  return `${leaseNumber}:${claimedAtMs}`;
}

const TOKEN = /^(\d{1,15}):(\d{1,15})(\(\d{1,10},\d{1,4}\))$/;

/** A token that is not ours gives values that match no row. */
export function fromToken(token: string): [leaseNumber: number, claimedAtMs: number, address: string] {
  const parts = TOKEN.exec(token);
  return parts ? [Number(parts[1]), Number(parts[2]), parts[3] ?? ""] : [0, 0, ""];
}

export async function renewLeases(calls: Calls, leases: readonly Lease[], leaseSeconds: number) {
  if (leases.length === 0) return [];
  const columns = [
    leases.map(({ source }) => source),
    leases.map(({ id }) => toStored(id)),
    leases.map(({ token }) => fromToken(token)[0]),
  ];
  const answers = await calls.quietly<(boolean | null)[]>("renew", [...columns, toMs(leaseSeconds)], {
    isUrgent: true,
  });
  return answers.map((isCancelled) => (isCancelled === null ? "lost" : isCancelled ? "cancelled" : "held"));
}

export function report(calls: Calls, { source, id, token }: Lease, update: AttemptUpdate): Promise<boolean> {
  const { progressJson, checkpointJson, logsJson } = update;
  return calls.quietly("report", [source, toStored(id), fromToken(token)[0], progressJson, checkpointJson, logsJson]);
}
