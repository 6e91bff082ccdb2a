import type { Claim, ClaimedJob, JobStore } from "../../ports.ts";
import { CLAIM_BOUNDS } from "../../rules.ts";
import { JOBS_A_CALL, type LuaEffects, type LuaQueue, toLuaEffects, toLuaQueue, toMs } from "../arguments.ts";
import { decodeId, uniqueId } from "../ids.ts";
import { backoffMs, metaOf, parseOr, type StoredOptions } from "../job-options.ts";
import { scheduleNext } from "../schedulers.ts";
import { defineScript } from "../script.ts";
import type { Session } from "../session.ts";
import lua from "./claim.lua" with { type: "text" };

/** A job's hash, under BullMQ's names, and what the script adds. */
interface StoredJob {
  source: string;
  id: string;
  mrReadyAt: string;
  timestamp?: string;
  name?: string;
  /** Only on a job that the claim has failed. The data of the others comes as attachments. */
  data?: string;
  opts?: string;
  priority?: string;
  /** Attempts made. */
  atm?: string;
  /** Stalls. */
  stc?: string;
  /** The id of the job scheduler that made it. */
  rjk?: string;
  mrCheckpoint?: string;
  /** For an `onEnd` job: its batch's final counts, as JSON. */
  mrCounts?: string;
  storyBytes?: number;
}

const CLAIM = defineScript(lua)<
  {
    queue: LuaQueue;
    claimId: string;
    host?: string;
    count: number;
    maxBytes: number;
    leaseMs: string;
    lost?: { claimIds: Record<string, boolean>; effects: LuaEffects };
  },
  {
    atMs: string;
    jobs?: StoredJob[];
    failed?: (StoredJob & { failure: string })[];
    bullmqSources?: string[];
    againInMs?: number;
  }
>("claim", { isBulky: true });

const MAX_LOST_CLAIMS = 100;
const RELEASED = toLuaEffects({ outcome: { kind: "released" } });

/**
 * Claims jobs. When a claim fails on its way, Redis may have leased jobs that this host never heard of. The queue's next
 * claim gives those back, so that they need not wait for their leases to expire, which would count as a stall.
 * `onBullMQSource` hears of each source that is claimed from and that a BullMQ producer uses.
 */
export function createClaim(session: Session, onBullMQSource: (source: string) => void): JobStore["claim"] {
  /** The ids of such claims, by queue. */
  const lost = new Map<string, string[]>();

  return async (queue, count, maxBytes = CLAIM_BOUNDS.bytes) => {
    session.openSecondLink();
    const claimId = uniqueId(session.nowMs());
    const lostIds = lost.get(queue.name);
    lost.delete(queue.name);
    const isSent = session.link.isUp;
    try {
      const { reply, attachments } = await session.exchange(CLAIM, {
        queue: toLuaQueue(queue, session.root),
        claimId,
        host: session.host,
        count: Math.min(count, JOBS_A_CALL),
        maxBytes: Math.min(maxBytes, CLAIM_BOUNDS.bytes),
        leaseMs: String(toMs(queue.jobs.leaseSeconds)),
        lost: lostIds && { claimIds: Object.fromEntries(lostIds.map((id) => [id, true])), effects: RELEASED },
      });
      const { jobs = [], failed, bullmqSources = [], againInMs } = reply;
      const scheduled = jobs.flatMap(({ source, id, rjk, opts = "" }) =>
        rjk ? [scheduleNext(session, { source, storedId: id, schedulerId: rjk, optionsJson: opts })] : [],
      );
      if (scheduled.length > 0) await Promise.all(scheduled);
      for (const source of bullmqSources) onBullMQSource(source);
      const { maxStalls } = queue.jobs;
      const context = { claimId, maxStalls, prefix: session.address.prefix, host: session.host, atMs: reply.atMs };
      const claim: Claim = { jobs: jobs.map((job, index) => toClaimedJob(job, attachments[index], context)) };
      if (failed)
        claim.failed = failed.map(({ failure, data, ...job }) => ({
          job: toClaimedJob(job, data, context),
          error: { message: failure },
        }));
      if (againInMs !== undefined) claim.againInMs = againInMs;
      return claim;
    } catch (error) {
      const ids = [...(lost.get(queue.name) ?? []), ...(lostIds ?? []), ...(isSent ? [claimId] : [])];
      if (ids.length > 0) lost.set(queue.name, ids.slice(-MAX_LOST_CLAIMS));
      throw error;
    }
  };
}

/** What the jobs of one claim have in common. */
interface ClaimContext {
  claimId: string;
  atMs: string;
  host: string | undefined;
  prefix: string;
  maxStalls: number;
}

function toClaimedJob(stored: StoredJob, data: string | undefined, context: ClaimContext): ClaimedJob {
  const { source, mrCheckpoint, mrCounts, mrReadyAt: readyAt, storyBytes } = stored;
  const options = parseOr<StoredOptions>(stored.opts, {});
  const job: ClaimedJob = {
    source,
    id: decodeId(stored.id),
    token: `${context.claimId}:${stored.id}`,
    name: stored.name ?? "",
    dataJson: data || "{}",
    attempt: Number(stored.atm ?? 0) + 1,
    stalls: Math.min(Number(stored.stc ?? 0), context.maxStalls),
    // A producer's clock may be ahead.
    enqueuedAtMs: Math.min(Number(stored.timestamp ?? readyAt), Number(readyAt)),
    readyAtMs: Number(readyAt),
    ...options.millrace,
  };
  if (mrCheckpoint !== undefined) job.checkpointJson = mrCheckpoint;
  if (mrCounts) job.batch = JSON.parse(mrCounts);
  if (storyBytes) job.storyBytes = storyBytes;
  if (Number(stored.priority) > 0) job.priority = Number(stored.priority);
  if (options.attempts) job.tries = options.attempts;
  if (options.millrace) return job;
  // As under a BullMQ worker, a job that asks for no attempts has one.
  job.tries ??= 1;
  const meta = metaOf(options);
  if (meta) job.meta = meta;
  job.retryDelayMs = backoffMs(options, job.attempt);
  job.foreignJson = toForeignJson(stored, job.token, context);
  return job;
}

/** The job's hash as the claim has left it, for the BullMQ adapter, less what the job itself carries. */
function toForeignJson(stored: StoredJob, token: string, { prefix, host, atMs }: ClaimContext): string {
  const { source: _source, mrCheckpoint: _checkpoint, mrCounts: _counts, ...fields } = stored;
  return JSON.stringify({ ...fields, token, prefix, processedOn: atMs, ...(host && { pb: host }) });
}
