import type { BatchCounts, JobMeta, RetryOptions } from "../../../model/job.ts";
import type { QueueConfig } from "../../../model/queue.ts";
import type { Claim, ClaimedJob } from "../../ports.ts";
import { CLAIM_BOUNDS } from "../../rules.ts";
import { type Calls, queueRow } from "./calls.ts";
import { newLeaseNumber, tokenStart } from "./leases.ts";
import { observeQueues } from "./observe.ts";
import { toStored } from "./text.ts";

type Extras = [
  stalls: number,
  priority: number,
  storyBytes: number,
  options: RetryOptions & { meta?: JobMeta },
  batch: BatchCounts | null,
  checkpointJson: string | null,
];
type ClaimRow = [
  id: string,
  name: string,
  dataJson: string,
  attempt: number,
  enqueuedMs: number,
  readyMs: number,
  extras: Extras | 0,
  address: string,
];
type ClaimAnswer = [nowMs: number, againInMs: number | null, rowsBySource: ClaimRow[][]];

/** What a claim takes in it tells nobody of: its caller learns from `againInMs`, and others from their polls. */
export async function claimJobs(calls: Calls, queue: QueueConfig, count: number, maxBytes = CLAIM_BOUNDS.bytes) {
  const { host, options } = calls.database;
  if (options.readOnly) return peek(calls, queue);
  const leaseNumber = newLeaseNumber();
  const bounds = [Math.min(count, CLAIM_BOUNDS.jobs), Math.floor(Math.min(maxBytes, CLAIM_BOUNDS.bytes))];
  const values = [JSON.stringify(queueRow(queue)), ...bounds, leaseNumber, host && toStored(host)];
  const [nowMs, againInMs, rowsBySource]: ClaimAnswer = JSON.parse(await calls.quietly<string>("claim", values));
  const token = tokenStart(leaseNumber, nowMs);
  const jobs = queue.sources.flatMap((source, nth) => rowsBySource[nth]?.map((row) => toJob(source, token, row)) ?? []);
  return (againInMs === null ? { jobs } : { jobs, againInMs }) satisfies Claim;
}

/** Even a claim of no jobs takes in what is due, which a read-only store must not. */
async function peek(calls: Calls, queue: QueueConfig): Promise<Claim> {
  const [snapshot] = await observeQueues(calls, [queue]);
  const inSeconds = snapshot?.startable ? 0 : snapshot?.upcoming?.[0]?.inSeconds;
  return inSeconds === undefined ? { jobs: [] } : { jobs: [], againInMs: Math.ceil(inSeconds * 1000) };
}

function toJob(source: string, claimToken: string, row: ClaimRow): ClaimedJob {
  const [id, name, dataJson, attempt, enqueuedAtMs, readyAtMs, extras, address] = row;
  const token = claimToken + address;
  const job: ClaimedJob = { source, id, token, name, dataJson, attempt, stalls: 0, enqueuedAtMs, readyAtMs };
  if (!extras) return job;
  const [stalls, priority, storyBytes, options, batch, checkpointJson] = extras;
  Object.assign(job, options, { stalls });
  if (priority > 0) job.priority = priority;
  if (storyBytes > 0) job.storyBytes = storyBytes;
  if (batch) job.batch = batch;
  if (checkpointJson !== null) job.checkpointJson = checkpointJson;
  return job;
}
