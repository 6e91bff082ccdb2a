import type { QueueConfig } from "../../../model/queue.ts";
import type { Outcome, Settlement } from "../../ports.ts";
import { effectOf } from "../../rules.ts";
import { endingOf } from "../../story.ts";
import { type Calls, queueRow, toMs } from "./calls.ts";
import { addressOf, claimOf, type TokenClaim } from "./leases.ts";
import { toNewRows } from "./new-rows.ts";
import { toStored } from "./text.ts";

/** The type `ending` of sql/settle.ts. What is not so is left out. */
type EndingRow = Record<string, string | number | true | undefined>;

/** One source's settlements. Completions that the queue does not keep need only their place in the list, id and lease. */
type SourceRows = {
  finals: EndingRow[];
  others: EndingRow[];
  unkept: [nths: number[], ids: string[], leases: string[]];
  addresses: string[];
};

export async function settleJobs(calls: Calls, queue: QueueConfig, settlements: readonly Settlement[]) {
  if (settlements.length === 0) return [];
  const bySource = new Map<string, SourceRows>();
  const followUps: unknown[] = [];
  let claim: TokenClaim | undefined;
  for (const [nth, settlement] of settlements.entries()) {
    const { lease, outcome } = settlement;
    claim = claimOf(lease.token, claim);
    let rows = bySource.get(lease.source);
    if (!rows) {
      rows = { finals: [], others: [], unkept: [[], [], []], addresses: [] };
      bySource.set(lease.source, rows);
    }
    const id = toStored(lease.id);
    if (outcome.kind === "completed" && queue.jobs.keepCompleted.count === 0) {
      rows.unkept[0].push(nth);
      rows.unkept[1].push(id);
      rows.unkept[2].push(claim.leaseNumber);
      rows.addresses.push(addressOf(lease.token, claim));
    } else {
      const row = Object.assign(toEndingRow(settlement, claim.claimedAtMs), { nth, id, lease: claim.leaseNumber });
      (row.delay_ms === undefined ? rows.finals : rows.others).push(row);
    }
    for (const followUp of followUpRowsOf(outcome)) followUps.push({ ...followUp, number: nth });
  }
  const lists = [...bySource.values()];
  const accepted = await calls.change<number[]>("settle", [
    JSON.stringify(queueRow(queue)),
    [...bySource.keys()],
    lists.map(({ finals }) => JSON.stringify(finals)),
    lists.map(({ others }) => JSON.stringify(others)),
    lists.flatMap(({ unkept }) => unkept.map((column) => column.join("\n"))),
    followUps.length > 0 ? JSON.stringify(followUps) : null,
    lists.map(({ addresses }) => addresses.join("\n")),
  ]);
  const answers = settlements.map(() => false);
  for (const nth of accepted) answers[nth] = true;
  return answers;
}

function followUpRowsOf(outcome: Outcome) {
  const followUps = outcome.kind === "completed" ? outcome.followUps : "commit" in outcome && outcome.commit?.followUps;
  return followUps && followUps.length > 0 ? toNewRows(followUps).rows : [];
}

/** It says what happens to a job that was not cancelled. Only the store knows whether it was. */
export function toEndingRow(settlement: Omit<Settlement, "lease">, claimedAtMs = 0): EndingRow {
  const { outcome, startedAtMs, finishedAtMs, logsJson } = settlement;
  const entry = endingOf(settlement);
  const row: EndingRow = {
    started: startedAtMs && Math.floor(startedAtMs),
    finished: finishedAtMs && Math.floor(finishedAtMs),
    result: outcome.kind === "completed" ? outcome.resultJson : undefined,
    entry: entry && JSON.stringify(entry),
    logs: logsJson,
  };
  if (outcome.kind === "completed") return row;
  const effect = effectOf(settlement, false);
  return {
    ...row,
    delay_ms: effect.state === "failed" ? undefined : Math.min(effect.delayMs, toMs(Number.POSITIVE_INFINITY)),
    error: effect.error && JSON.stringify(effect.error),
    returns_try: !effect.usesTry || undefined,
    counts_stall: effect.countsStall || undefined,
    keeps_place: effect.keepsPlace || undefined,
    refunded_at: effect.refundsRate ? claimedAtMs : undefined,
    hold_ms: effect.holdMs || undefined,
    checkpoint: outcome.kind === "deferred" ? outcome.commit?.checkpointJson : undefined,
  };
}
