// How the store works. This file is the port: all that the rest of millrace may ask of a store. `jobs` keeps jobs by
// source and makes each change of state in one atomic step, and `control` keeps small documents and logs. rules.ts says
// what an outcome does to a job and what counts as startable, so a driver (sqlite/, redis/, postgres/) only reads and writes.
// open.ts loads the driver that a config names, capabilities.ts says how drivers differ, and drivers.ts holds
// the chores that they share.

import type { Finding } from "../model/api/diagnosis.ts";
import type { AttemptList, BatchView, JobView, KeyView } from "../model/api/views.ts";
import type { PlainError } from "../model/errors.ts";
import type { BatchCounts, JobMeta, JobState, NewJob, RetryOptions } from "../model/job.ts";
import type { Activity, QueueSnapshot, WorkerCensus } from "../model/observation.ts";
import type { QueueConfig } from "../model/queue.ts";
import type { Clock } from "../util/clock.ts";
import type { Logger } from "../util/log.ts";
import type { Capabilities } from "./capabilities.ts";

/** Every method rejects with a MillraceError of kind `unavailable`, and soon, while the store cannot be reached or written. */
export interface Store {
  /** For messages: no password. */
  readonly description: string;
  readonly capabilities: Capabilities;
  readonly jobs: JobStore;
  readonly control: ControlStore;
  /** The store's clock, in epoch milliseconds. Every time in these ports is on it. */
  nowMs(): number;
  /**
   * Asks to be a manager of this store, until it is closed or the process dies. `shared`: any number may be.
   * `sole`: granted, and whatever an earlier manager held has been recovered as stalled. `refused`: another is.
   * The attempts that it claims from then on name `host`.
   */
  admitManager(host?: string): Promise<"shared" | "sole" | "refused">;
  /** Only after `mayConnectLater`. Await it before any use but `joinTransaction`: until then, `nowMs` is this host's time. */
  connect?(): Promise<void>;
  /** Works inside a transaction that the caller has opened on the same database. `tx` is unchecked. */
  joinTransaction?(tx: unknown): Promise<JoinedTransaction>;
  /** Whether the latest call found its file deleted or replaced. Every call then rejects, and only a restart mends it. */
  isLost?(): boolean;
  /** Whether a manager could write to it, and how safe its jobs would be. It changes nothing, and works when read-only. */
  check?(): Promise<StoreFindings>;
  /** Writes a consistent copy to a new file, while others go on using the store. */
  backup?(path: string): Promise<void>;
  close(): Promise<void>;
}

/** Its calls use no connection but the caller's, and reject with that connection's own errors. */
export interface JoinedTransaction {
  /** The jobs exist once the transaction commits. Only then is it settled which of them are duplicates. */
  add: JobStore["add"];
  get: ControlStore["get"];
}

/** The making or upgrading of a store's tables, ahead of the first manager. */
export interface Migration {
  /** The same, for another tool to run. */
  sql: string;
  /** Resolves to the formats before and after. A store that did not exist had format 0. Its functions can change within a format. */
  run(): Promise<{ store: string; from: number; to: number; changed: boolean }>;
}

export interface StoreFindings {
  problems: Finding[];
  warnings: Finding[];
}

export interface StoreOptions {
  clock: Clock;
  log: Logger;
  /** Creates, locks and changes nothing. A store that does not exist reads as empty. */
  readOnly: boolean;
  /** The driver may leave connecting to `Store.connect`. */
  mayConnectLater?: boolean;
}

/** The right to settle one attempt. */
export interface Lease {
  source: string;
  id: string;
  /** New with each claim, and opaque. */
  token: string;
}

export interface ClaimedJob extends Lease, RetryOptions {
  name: string;
  dataJson: string;
  meta?: JobMeta;
  checkpointJson?: string;
  /** The size of its story, if it has one. A settlement that adds to the story writes all of it again. */
  storyBytes?: number;
  /** Counting this claim. */
  attempt: number;
  stalls: number;
  priority?: number;
  /** For a batch's `onEnd` job: the final counts. */
  batch?: BatchCounts;
  enqueuedAtMs: number;
  /** When it could first have started: no earlier than the end of a pause, a hold, or a wait for a limit or a blocker. */
  readyAtMs: number;
  /** The exact delay before a retry, where the producer brought a backoff rule of its own. */
  retryDelayMs?: number;
  /** What else a producer of another library stored, for the adapter that runs its processors. */
  foreignJson?: string;
}

export interface Claim {
  jobs: ClaimedJob[];
  /** When asking again could give more: 0 for now, a delay for a due time or limit, absent when only `watch` can tell. */
  againInMs?: number;
  /** Jobs that the store failed as it claimed them, such as the parent of a failed child. They have no lease. */
  failed?: { job: ClaimedJob; error: PlainError }[];
}

export type Outcome =
  /** The follow-ups are added if, and only if, this is accepted. */
  | { kind: "completed"; resultJson: string; followUps: NewJob[] }
  /** For good. `stalled` gives the try back and counts a stall; `unrun` only gives the try back. */
  | { kind: "failed"; error: PlainError; cause?: "stalled" | "unrun" }
  /** Uses the try, and keeps the error. */
  | { kind: "retry"; error: PlainError; delayMs: number }
  /** Gives the try back. With `holdQueue`, nothing of its source is claimed until the delay has passed. */
  | { kind: "deferred"; delayMs: number; holdQueue: boolean; commit?: Commit }
  /** Gives the try back, and keeps its place and ready time. */
  | { kind: "released" }
  /**
   * This host cannot run the job, and leaves it to the others. It gives the try back and is delayed for a moment, but
   * keeps its ready time and is no new arrival.
   */
  | { kind: "passed"; delayMs: number }
  /** As `released`, and counts a stall. */
  | { kind: "stalled"; error: PlainError };

/** What a job that goes to sleep has done so far. It is stored if, and only if, the job is deferred: not if it was cancelled. */
export interface Commit {
  checkpointJson: string;
  followUps: NewJob[];
}

export interface Settlement {
  lease: Lease;
  outcome: Outcome;
  /** When the handler really started and ended; absent if it never did. A claim's own time stands until then. */
  startedAtMs?: number;
  finishedAtMs?: number;
  /** Why the attempt was cut short, where its outcome does not say. */
  abortedBy?: "timeout" | "cancelled";
  /** All that is kept of the attempt's log, as a list of `LogLine`. It must be given if any of it was reported. */
  logsJson?: string;
}

/** What a running attempt stores. Each field replaces the last of its kind. */
export interface AttemptUpdate {
  progressJson?: string;
  checkpointJson?: string;
  /** Its log so far, which stays with the attempt if its manager dies. */
  logsJson?: string;
}

/**
 * What became of a settlement. False: its lease is no longer held, and nothing of it was stored. True: it was stored.
 * `failed`: it was a completion that the store could not keep, so the job has failed with this error and has no follow-ups.
 */
export type Settled = boolean | { failed: PlainError };

export interface JobFilter {
  state?: JobState;
  name?: string;
  key?: string;
  /** The id of a batch: its members and its `onEnd` job. */
  batch?: string;
  /** Bounds on when the job finished. */
  sinceMs?: number;
  untilMs?: number;
  /** Text that the error holds, as `errorMatches` in rules.ts has it. */
  error?: string;
}

export interface PageRequest {
  limit: number;
  cursor?: string;
  /** Leaves each job's data, progress and result unread, and null. */
  brief?: boolean;
  /** Asks for `places`. Only for a filter whose state is `completed` or `failed`. */
  withPlaces?: boolean;
}

export interface JobPage {
  jobs: JobView[];
  /** The place of each job, and then that of `nextCursor` if there is one. Lists can be merged by them. */
  places?: ListPlace[];
  /** Absent on the last page. A page may be short, or even empty, before the last. */
  nextCursor?: string;
}

/** A place in a list of finished jobs: the cursor that starts there, and the finish time of the job that stands there. */
export interface ListPlace {
  cursor: string;
  finishedAtMs: number;
}

export interface JobChange {
  source: string;
  /** `jobs`: something may have become claimable, or been delayed. `cancelled`: renew to learn which job. */
  kind: "jobs" | "paused" | "cancelled";
}

/** One entry in each list for each job that was given. */
export interface Added {
  ids: string[];
  /** False where the id was known, so that nothing was stored. A job that replaced or updated another is true. */
  added: boolean[];
}

export interface JobStore {
  /**
   * All or none, and durable once it resolves. A job whose id is known is skipped. A batch comes whole in one call.
   * admission.ts has the rules for keys, sequences, batches, `debounce` and `ifExists`.
   */
  add(jobs: readonly NewJob[]): Promise<Added>;
  /**
   * Leases up to `count` jobs: first source first, then no priority before 1, 2, …, then by turns of the keys, then by
   * ready time. Takes in due jobs, and obeys pauses, holds, `jobs.rateLimit` (a sliding window over the whole queue),
   * `jobs.maxActive` and `jobs.perKey`. A count of 0 only asks.
   * It stops at `CLAIM_BOUNDS`, or at `maxBytes` if that is less, but never before its first job.
   */
  claim(queue: QueueConfig, count: number, maxBytes?: number): Promise<Claim>;
  renew(leases: readonly Lease[], leaseSeconds: number): Promise<("held" | "lost" | "cancelled")[]>;
  /** False for a lease that is no longer held: nothing of that settlement is stored. Safe to repeat after a rejection. */
  settle(queue: QueueConfig, settlements: readonly Settlement[]): Promise<Settled[]>;
  /** False for a lease that is no longer held. */
  report(lease: Lease, update: AttemptUpdate): Promise<boolean>;
  /**
   * Takes in due jobs and those that a key has room for again, turns expired leases into stalls (never into failures),
   * and prunes. Bounded work for each call.
   */
  maintain(queues: readonly QueueConfig[]): Promise<void>;
  /** One snapshot for each queue, at a cost that does not grow with the backlog. Works on a read-only store. */
  observe(queues: readonly QueueConfig[]): Promise<QueueSnapshot[]>;
  /** Tells of changes to these sources by any process, until the returned function is called. */
  watch(sources: readonly string[], listener: (change: JobChange) => void): () => void;

  get(source: string, id: string): Promise<JobView | undefined>;
  /** The job's story, as story.ts has it. */
  attempts(source: string, id: string): Promise<AttemptList | undefined>;
  /** Finished jobs come newest first. The work for one page is bounded, whatever the filter. */
  list(source: string, filter: JobFilter, page: PageRequest): Promise<JobPage>;
  /** Makes failed jobs wait again, with fresh tries and stalls. Returns how many it changed. `who` goes in their stories. */
  retry(source: string, ids: readonly string[], who?: string): Promise<number>;
  /**
   * Removes jobs that are not active, and returns how many. A job that has never run frees its id. With `state` it removes
   * only those in that state, because a job may have moved on since it was listed.
   */
  remove(source: string, ids: readonly string[], state?: JobState): Promise<number>;
  /**
   * Fails a waiting or delayed job at once with the error `cancelled`. An active one is marked: its owner is told, and it
   * ends failed in the same way if it would otherwise run again. False if it is unknown or has finished.
   */
  cancel(source: string, id: string, who?: string): Promise<boolean>;
  /** Makes a delayed job due now. False for any other, and for one that something besides its time holds back. */
  promote(source: string, id: string): Promise<boolean>;
  /** A batch is kept until `BATCH_KEPT_MS` after its end. */
  batch(source: string, id: string): Promise<BatchView | undefined>;
  /** The oldest batches that have not ended. */
  openBatches(source: string, limit: number): Promise<BatchView[]>;
  /**
   * The keys with the most waiting and active jobs, most first, at a cost that does not grow with the number of keys.
   * Their counts are exact, but among very many keys of nearly one size, a slightly busier one may be left out.
   */
  busiestKeys(source: string, limit: number): Promise<KeyView[]>;
  setPaused(sources: readonly string[], paused: boolean): Promise<void>;
  /** Each source of millrace's that holds delayed, waiting or active jobs, whether or not a config still names it. */
  unfinished(): Promise<{ source: string; jobs: number }[]>;
  /** Whether millrace has ever used this source, and so may show its jobs although no config names it. */
  knows(source: string): Promise<boolean>;

  /** Names of the queues that other libraries have made in this store. */
  discover?(): Promise<string[]>;
  /** For a queue whose workers run elsewhere: what they are doing, and have done since the last call. */
  observeWorkers?(queue: QueueConfig): Promise<{ workers: WorkerCensus; activity: Activity }>;
}

export interface Entry {
  key: string;
  json: string;
  /** Opaque, and never used again for this key. */
  version: string;
}

export interface WriteOptions {
  /** Write only if the entry has this version; null means only if there is none. */
  ifVersion?: string | null;
  ttlMs?: number;
  /** Reach the disk before resolving, as an enqueue does. */
  durable?: boolean;
}

/** A change to one document of a large space. */
export interface DocumentChange extends Pick<WriteOptions, "ifVersion"> {
  space: string;
  key: string;
  /** Null deletes it. */
  json: string | null;
  /** A whole number, by which `due` finds it. Without one it is never due. */
  dueAtMs?: number;
}

export interface DueCount {
  atMs: number;
  count: number;
}

export interface LogEntry {
  /** Opaque and safe in a URL. */
  cursor: string;
  atMs: number;
  json: string;
}

/**
 * Control state: small documents in named spaces, and bounded logs. A new kind of state needs no migration.
 * A space is either small, and used with `list`, `put` and `delete`, or large, and used with `write`, `page`, `due` and
 * `countDue`. `get` serves both.
 */
export interface ControlStore {
  get(space: string, key: string): Promise<Entry | undefined>;
  list(space: string): Promise<Entry[]>;
  /** The new version, or undefined when `ifVersion` did not match. */
  put(space: string, key: string, json: string, options?: WriteOptions): Promise<string | undefined>;
  delete(space: string, key: string, options?: Omit<WriteOptions, "ttlMs">): Promise<boolean>;
  /**
   * Makes each group of changes whole, or not at all if an `ifVersion` in it does not match. For each group it gives the
   * version that its documents now have, or undefined. No document may be named twice in one call.
   */
  write(groups: readonly DocumentChange[][], options?: Pick<WriteOptions, "durable">): Promise<(string | undefined)[]>;
  /** The first documents past the key `after`, which need not exist. Each store has a fixed order of keys of its own. */
  page(space: string, query: { limit: number; after?: string }): Promise<Entry[]>;
  /** The documents that are due by `untilMs`, soonest first, at a cost that does not grow with the others. */
  due(space: string, query: { limit: number; untilMs: number }): Promise<Entry[]>;
  /** The first times past `afterMs`, up to `untilMs`, at which documents are due, and how many at each. */
  countDue(space: string, query: { limit: number; afterMs: number; untilMs: number }): Promise<DueCount[]>;
  /** Adds entries in order, and keeps about the newest `keep`. */
  append(log: string, jsons: readonly string[], keep: number): Promise<void>;
  /** Entries strictly past `cursor` in the direction read, and no older than `sinceMs`. A malformed cursor is `invalid`. */
  read(
    log: string,
    query: { limit: number; cursor?: string; sinceMs?: number; newestFirst?: boolean },
  ): Promise<LogEntry[]>;
}
