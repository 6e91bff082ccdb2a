import type { NewJob } from "../../../model/job.ts";
import { MAX_REQUEST_JOBS } from "../../../model/limits.ts";
import type { QueueConfig } from "../../../model/queue.ts";
import type { Outcome, Settled, Settlement } from "../../ports.ts";
import {
  JOBS_A_CALL,
  toLuaEffects,
  toLuaEnding,
  toLuaJob,
  toLuaLease,
  toLuaQueue,
  toLuaRetention,
  toMs,
} from "../arguments.ts";
import { backoffMs, parseOr, type StoredOptions } from "../job-options.ts";
import { defineScript } from "../script.ts";
import type { Session } from "../session.ts";
import lua from "./settle.lua" with { type: "text" };

type Request = ReturnType<typeof toRequest>;

/** Why a job could not complete or sleep: its follow-ups have a `problem`, or BullMQ's script gave a `code`. */
interface Refusal {
  problem?: string;
  code?: number;
  attempt: number;
  optionsJson?: string;
}

const HAS_PENDING_CHILDREN = -4;
const HAS_FAILED_CHILDREN = -9;

const SETTLE = defineScript(lua)<Request, (boolean | Refusal)[]>("settle", { isBulky: true });

/**
 * Redis serves nobody else while a script runs, so one call settles a bounded number of jobs, and adds no more follow-ups
 * than one job may have.
 */
export async function settle(session: Session, queue: QueueConfig, all: readonly Settlement[]): Promise<Settled[]> {
  const settled: Settled[] = [];
  for (const batch of splitIntoCalls(all)) {
    const attachments: string[] = [];
    const { reply: replies } = await session.exchange(
      SETTLE,
      toRequest(session, queue, batch, attachments),
      attachments,
    );
    for (const [index, settlement] of batch.entries()) {
      const reply = replies[index] ?? false;
      settled.push(typeof reply === "boolean" ? reply : await settleRefused(session, queue, settlement, reply));
    }
  }
  return settled;
}

/** A parent that returns while a child is pending has failed an attempt, in BullMQ's words, and may have tries left. */
async function settleRefused(session: Session, queue: QueueConfig, settlement: Settlement, refusal: Refusal) {
  const { problem, code, attempt, optionsJson } = refusal;
  const { id } = settlement.lease;
  const reasons = new Map<unknown, string>([
    [HAS_PENDING_CHILDREN, `Job ${id} has pending dependencies. moveToFinished`],
    [HAS_FAILED_CHILDREN, `Cannot complete job ${id} because it has at least one failed child. moveToFinished`],
  ]);
  const error = {
    message: problem ?? reasons.get(code) ?? `BullMQ refused to complete the job, with the code ${code}`,
  };
  const options = parseOr<StoredOptions>(optionsJson, {});
  const willRetry = code === HAS_PENDING_CHILDREN && attempt < (options.attempts ?? 1);
  const delayMs = backoffMs(options, attempt) ?? toMs(queue.jobs.backoffSeconds);
  const outcome: Outcome = willRetry ? { kind: "retry", error, delayMs } : { kind: "failed", error };
  const [isStored] = await settle(session, queue, [{ ...settlement, outcome }]);
  return isStored === true && (willRetry || { failed: error });
}

function followUpsOf(outcome: Outcome): NewJob[] | undefined {
  if (outcome.kind === "deferred") return outcome.commit?.followUps;
  return outcome.kind === "completed" ? outcome.followUps : undefined;
}

function splitIntoCalls(settlements: readonly Settlement[]): Settlement[][] {
  const batches: Settlement[][] = [];
  let room = -1;
  for (const settlement of settlements) {
    const count = followUpsOf(settlement.outcome)?.length ?? 0;
    if (count > room || batches.at(-1)?.length === JOBS_A_CALL) {
      batches.push([]);
      room = MAX_REQUEST_JOBS;
    }
    batches.at(-1)?.push(settlement);
    room -= count;
  }
  return batches;
}

function toRequest(session: Session, queue: QueueConfig, batch: readonly Settlement[], attachments: string[]) {
  const nowMs = session.nowMs();
  const settlements = batch.map((settlement) => toLuaSettlement(settlement, nowMs, attachments));
  return { queue: toLuaQueue(queue, session.root), retention: toLuaRetention(queue), settlements };
}

function toLuaSettlement(settlement: Settlement, nowMs: number, attachments: string[]) {
  const { source, id, token } = toLuaLease(settlement.lease);
  const { outcome } = settlement;
  const [startedAt, finishedAt] = [msText(settlement.startedAtMs), msText(settlement.finishedAtMs)];
  const newJobs = followUpsOf(outcome);
  const followUps = newJobs?.length ? newJobs.map((job) => toLuaJob(job, nowMs, attachments)) : undefined;
  if (outcome.kind !== "completed") {
    const checkpointJson = outcome.kind === "deferred" ? outcome.commit?.checkpointJson : undefined;
    return { source, id, token, startedAt, finishedAt, effects: toLuaEffects(settlement), checkpointJson, followUps };
  }
  return {
    source,
    id,
    token,
    startedAt,
    finishedAt,
    value: outcome.resultJson,
    followUps,
    ending: toLuaEnding(settlement),
  };
}

/** As text, because Redis is slow to turn a Lua number into text. */
function msText(timeMs: number | undefined): string | undefined {
  return timeMs === undefined ? undefined : String(Math.round(timeMs));
}
