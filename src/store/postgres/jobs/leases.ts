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

const TOKEN_START = /^(\d{1,15}):(\d{1,15})\(/;

/** What the tokens of one claim share. `start` includes the bracket that opens the address. */
export interface TokenClaim {
  start: string;
  leaseNumber: string;
  claimedAtMs: number;
}

/** A token that is not ours gives a lease that no row has. `likely` is given back if it is the token's. */
export function claimOf(token: string, likely?: TokenClaim): TokenClaim {
  if (likely?.start && token.startsWith(likely.start)) return likely;
  const [start = "", leaseNumber = "0", claimedAtMs = 0] = TOKEN_START.exec(token) ?? [];
  return { start, leaseNumber, claimedAtMs: Number(claimedAtMs) };
}

export function addressOf(token: string, { start }: TokenClaim): string {
  return start && token.slice(start.length - 1);
}

export async function renewLeases(calls: Calls, leases: readonly Lease[], leaseSeconds: number) {
  if (leases.length === 0) return [];
  const columns = [
    leases.map(({ source }) => source),
    leases.map(({ id }) => toStored(id)),
    leases.map(({ token }) => claimOf(token).leaseNumber),
  ];
  const answers = await calls.quietly<(boolean | null)[]>("renew", [...columns, toMs(leaseSeconds)], {
    isUrgent: true,
  });
  return answers.map((isCancelled) => (isCancelled === null ? "lost" : isCancelled ? "cancelled" : "held"));
}

export function report(calls: Calls, { source, id, token }: Lease, update: AttemptUpdate): Promise<boolean> {
  const { progressJson, checkpointJson, logsJson } = update;
  return calls.quietly("report", [
    source,
    toStored(id),
    claimOf(token).leaseNumber,
    progressJson,
    checkpointJson,
    logsJson,
  ]);
}
