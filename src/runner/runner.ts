// A runner moves one queue's jobs from the store to this host's workers, and their outcomes back:
//
//   store ─▶ ClaimBuffer ─▶ Runner.#dispatch ─▶ Pool ─▶ worker ─▶ OutcomeWriter ─▶ store
//
// `#dispatch` runs whenever jobs have been claimed or a slot has come free. It sets two kinds of job aside: those that
// this host's code cannot run (unknown-jobs.ts), and those that have stalled before (stalled-jobs.ts, crash-suspects.ts).
// attempt.ts decides what an attempt's end means for its job, and leases.ts keeps each claim alive until that is stored.
// refused-follow-ups.ts tells a handler's mistake from a follow-up that only a deploy has made unknown.

import { ActivityMeter } from "../pool/activity-meter.ts";
import { Pool, type PoolOptions } from "../pool/pool.ts";
import type { AttemptEnd, JobCall, Worker } from "../pool/worker.ts";
import type { ClaimedJob, JobChange } from "../store/ports.ts";
import { delay } from "../util/clock.ts";
import { type Attempt, logFields, optionOf, type QueueContext, type ReportAnswer } from "./attempt.ts";
import { AttemptLog } from "./attempt-log.ts";
import { ClaimBuffer } from "./claim-buffer.ts";
import type { CrashSuspects } from "./crash-suspects.ts";
import { Leases } from "./leases.ts";
import { OutcomeWriter, type OutcomeWriterOptions } from "./outcome-writer.ts";
import { deal, openWorkers } from "./placement.ts";
import { RefusedFollowUps } from "./refused-follow-ups.ts";
import { StalledJobs } from "./stalled-jobs.ts";
import { type OtherHosts, UnknownJobs } from "./unknown-jobs.ts";

/** At shutdown, how long outcomes wait for a store that is down. */
const LAST_WRITE_MS = 5000;
/** Workers may idle beside waiting jobs for this long before the host is not ready. */
const STARVED_MS = 3000;

type ForPool = Pick<PoolOptions<Attempt>, "code" | "surroundings" | "headroom" | "onStarted" | "onExited">;
type ForOutcomes = Pick<OutcomeWriterOptions, "airlock" | "publish">;

export interface RunnerOptions extends QueueContext, OtherHosts, ForPool, ForOutcomes {
  crashSuspects: CrashSuspects;
  /** The leader believes that the queue has nothing to run, and has given it no worker. */
  isDormant(): boolean;
  /** A dormant queue has something to run. */
  onUnserved(): void;
}

export class Runner {
  readonly #options: RunnerOptions;
  readonly #meter: ActivityMeter;
  readonly #leases: Leases;
  readonly #claims: ClaimBuffer;
  readonly #unknownJobs: UnknownJobs;
  readonly #refusedFollowUps: RefusedFollowUps;
  readonly #stalledJobs: StalledJobs;
  readonly #pool: Pool<Attempt>;
  readonly #outcomes: OutcomeWriter;
  #started = 0;
  #isStopping = false;
  /** It has had workers since its state was last taken, so there may be activity to collect. */
  #hadWorkers = false;
  /** Since when its workers have idled beside waiting jobs, and how many attempts it had started by then. */
  #starved: { sinceMs: number; started: number } | undefined;

  constructor(options: RunnerOptions) {
    const { clock, log, config, publish } = options;
    const onReady = () => this.#dispatch();
    this.#options = options;
    this.#meter = new ActivityMeter(clock);
    this.#leases = new Leases({ ...options, onTaken: (job, verdict) => this.#withdraw(job, verdict) });
    this.#unknownJobs = new UnknownJobs(options, clock, log);
    this.#refusedFollowUps = new RefusedFollowUps({ ...options, tellWorkers: () => this.refresh() });
    this.#outcomes = new OutcomeWriter({
      ...options,
      leases: this.#leases,
      meter: this.#meter,
      unknownJobs: this.#unknownJobs,
      refusedFollowUps: this.#refusedFollowUps,
      onOutcome: (job, outcome) => this.#stalledJobs.onOutcome(job, outcome),
      onWritten: (mayHaveMore) => (mayHaveMore ? this.wake() : this.#dispatch()),
    });
    this.#claims = new ClaimBuffer({ ...options, leases: this.#leases, outcomes: this.#outcomes, onReady });
    this.#stalledJobs = new StalledJobs({ ...options, outcomes: this.#outcomes, onReady });
    this.#pool = new Pool<Attempt>({
      ...options,
      meter: this.#meter,
      onRoom: onReady,
      onCall: (worker, attempt, call) => this.#onCall(worker, attempt, call),
      onEnded: (attempt, end) => this.#onEnded(attempt, end),
      onUnhealthy: (worker, reason) =>
        publish({ type: "WorkerHealthCheckFailed", queue: config().name, worker, reason }),
      onStartFailed: (error, readyWorkers) => this.announceStartFailure(error.message, readyWorkers),
    });
  }

  /** No worker is starting or stopping, and no job is on its way to or from one. */
  get isSettled(): boolean {
    const isSteady = this.#pool.queued === 0 && [...this.#pool.workers].every((worker) => worker.phase === "ready");
    return isSteady && !this.#claims.isAsking && this.#claims.size === 0 && this.#outcomes.isIdle;
  }

  /** No worker that `replaceWorkers` was to replace still takes jobs, and all the new ones are ready. */
  get isReplaced(): boolean {
    const serving = [...this.#pool.workers].filter((worker) => !worker.retiring);
    // Where a limit leaves no room for both, an old worker is gone before its replacement starts, so they are counted too.
    return !this.#pool.isStarting && serving.length >= this.target && !serving.some((worker) => worker.wornOut);
  }

  /** How many workers it has been told to run. */
  get target(): number {
    return this.#pool.target;
  }

  /** How many more jobs its workers could start now. */
  get room(): number {
    return this.#pool.room;
  }

  /** How many workers count against the host's limits. */
  get workerCount(): number {
    return this.#pool.size;
  }

  /** The queue allows one worker, and this host has it. */
  get hasSoleWorker(): boolean {
    return this.#options.config().workers.max === 1 && this.workerCount > 0;
  }

  /** Why it cannot be relied on to run jobs, if there is a reason. */
  get trouble(): string | undefined {
    const { clock, config } = this.#options;
    if (this.#pool.startFailure && this.target > 0) return `the workers of ${config().name} cannot start`;
    const isStarved = this.#starved && clock.elapsedMs() - this.#starved.sinceMs >= STARVED_MS;
    return isStarved ? `workers of ${config().name} are idle beside waiting jobs` : undefined;
  }

  /** What it is doing, and has done since the last call, as `HostState` has it. */
  takeState() {
    const hasWorkers = this.#pool.workers.size > 0 || this.target > 0;
    const activity = hasWorkers || this.#hadWorkers ? this.#meter.take() : undefined;
    this.#hadWorkers = hasWorkers;
    const census = hasWorkers ? this.#pool.census(this.#stalledJobs.slotsWanted) : undefined;
    return { census, activity, unable: this.#pool.recentFailure, passed: this.#unknownJobs.names() };
  }

  /** Takes the leader's word on whether jobs wait beside idle workers, and if they do, looks in the store again. */
  noteStarved(isStarved: boolean): void {
    // Workers that idle beside jobs which are not for this host have missed nothing.
    if (!isStarved || this.#pool.census(0).idle === 0 || this.#unknownJobs.names().length > 0) {
      this.#starved = undefined;
      return;
    }
    const started = this.#started;
    if (this.#starved?.started !== started) this.#starved = { sinceMs: this.#options.clock.elapsedMs(), started };
    this.wake();
  }

  announceStartFailure(error: string, currentWorkers: number): void {
    const config = this.#options.config();
    const workers = { attemptedWorkers: this.target, currentWorkers };
    this.#options.publish({ type: "ScalingFailed", queue: config.name, config, error, ...workers });
  }

  resize(target: number): void {
    if (this.#isStopping) return;
    const wasEmpty = this.target === 0;
    this.#hadWorkers = true;
    this.#pool.resize(target);
    if (target === 0) this.#stalledJobs.giveBack();
    else if (wasEmpty) this.wake();
  }

  /** Replaces every worker, a few at a time, each after its running jobs. */
  replaceWorkers(reason: string): void {
    this.#pool.roll(reason);
  }

  /** Looks in the store again, in case a change was missed. */
  wake(): void {
    this.#claims.wake();
  }

  /** The queue's settings or the catalog have changed: tells the workers, and looks in the store again. */
  refresh(): void {
    const surroundings = this.#options.surroundings();
    this.#refusedFollowUps.noteCatalog(surroundings);
    for (const worker of this.#pool.workers) worker.send({ type: "surroundings", ...surroundings });
    this.wake();
  }

  onChange(change: JobChange): void {
    if (change.kind === "cancelled") this.#leases.refresh();
    if (change.kind === "paused") this.#stalledJobs.giveBack();
    this.#claims.onChange(change);
  }

  /** After a pause of the process or a jump of the clock, renews the leases before anyone takes them for expired. */
  async renewOverdueLeases(): Promise<void> {
    if (this.#leases.isOverdue) await this.#leases.renew();
  }

  /** Claims no more, lets jobs finish for `workers.shutdownSeconds` or until `hurry`, and hands the rest back. */
  async stop(hurry: AbortSignal): Promise<void> {
    const { clock, config } = this.#options;
    const done = new AbortController();
    this.#isStopping = true;
    this.#stalledJobs.giveBack();
    const emptied = Promise.all([this.#claims.close(), this.#pool.close()]).finally(() => done.abort());
    await delay(clock, config().workers.shutdownSeconds * 1000, AbortSignal.any([hurry, done.signal]));
    for (const worker of this.#pool.workers) worker.interrupt("shutdown", "the manager is stopping");
    await emptied;
    await this.#outcomes.close(LAST_WRITE_MS);
    await this.#options.crashSuspects.written();
    this.#leases.close();
  }

  /** Starts the claimed jobs that there is room for, stalled ones first, and then claims more. */
  #dispatch(): void {
    if (this.#isStopping) return;
    const pool = this.#pool;
    const { alone, due } = this.#stalledJobs;
    this.#startAlone();
    while (pool.room > 0 && due.length + this.#claims.size > 0) {
      const jobs = due.length > 0 ? due.splice(0, pool.room) : this.#claims.take(pool.room).filter(this.#admit);
      for (const [worker, share] of deal(jobs, openWorkers(pool.workers))) this.#start(worker, share);
      // Jobs are left over if a thread has come to count as blocked since its slots were counted.
      this.#outcomes.release(jobs);
      this.#startAlone();
    }
    if (pool.target === 0) {
      if (this.#options.isDormant()) this.#claims.peek(this.#options.onUnserved);
      return;
    }
    // With every slot taken it may still claim ahead, but not for workers that have yet to start.
    const { room } = pool;
    if (!this.#outcomes.isBehind && (room > 0 || (alone.length === 0 && pool.isServing))) this.#claims.fill(room);
  }

  #startAlone(): void {
    const { alone } = this.#stalledJobs;
    while (alone.length > 0) {
      const fresh = this.#pool.takeFreshWorker();
      if (!fresh) return;
      this.#start(fresh, alone.splice(0, 1));
    }
  }

  /** Whether a claimed job may start like any other. If not, it has been set aside. */
  readonly #admit = (job: ClaimedJob): boolean => {
    if (this.#pool.exports(job.name)) return job.stalls === 0 || this.#stalledJobs.admit(job);
    this.#outcomes.write({ lease: job, outcome: this.#unknownJobs.withoutHandler(job) });
    return false;
  };

  #start(worker: Worker<Attempt>, jobs: ClaimedJob[]): void {
    const config = this.#options.config();
    const sentAtMs = this.#options.clock.elapsedMs();
    const storeAtMs = this.#options.store.nowMs();
    const localAtMs = Date.now();
    const attempts = jobs.map((job): Attempt => {
      const { id, source, name, dataJson, attempt, meta, checkpointJson, foreignJson, batch } = job;
      const key = ++this.#started;
      const message = { key, id, source, name, dataJson, attempt, meta, checkpointJson, foreignJson, batch };
      const timeoutMs = optionOf("timeoutSeconds", job, config) * 1000;
      this.#meter.started(Math.max(0, storeAtMs - job.readyAtMs) / 1000, config.sla.targetSeconds);
      return { job, message, sentAtMs, storeAtMs, localAtMs, timeoutMs };
    });
    worker.run(attempts);
  }

  #onCall(worker: Worker<Attempt>, attempt: Attempt, call: JobCall): void {
    if (call.type === "log") {
      const fields = call.fieldsJson === "{}" ? undefined : JSON.parse(call.fieldsJson);
      this.#options.log.info(call.message, { ...logFields(attempt.job), fields });
      attempt.log ??= new AttemptLog(this.#options.clock, (logsJson) => this.#outcomes.report(attempt, { logsJson }));
      attempt.log.add(this.#options.store.nowMs(), call.message, fields);
    } else if (call.type === "progress") this.#outcomes.report(attempt, { progressJson: call.json });
    else {
      const answer = (reply: ReportAnswer) => worker.send({ type: "saved", request: call.request, ...reply });
      this.#outcomes.report(attempt, { checkpointJson: call.json }, answer);
    }
  }

  #onEnded(attempt: Attempt, end: AttemptEnd): void {
    // The hold has yet to reach the store, and nothing may start in between.
    if (end.kind === "deferred" && end.holdQueue) {
      this.#claims.hold(end.delayMs);
      this.#stalledJobs.giveBack();
    }
    this.#outcomes.gatherMs = this.#claims.countEnded(attempt.sentAtMs);
    this.#outcomes.finish(attempt, end);
  }

  /** The job's lease is lost, or an operator has cancelled it: it goes back if it has not started, and is aborted if it has. */
  #withdraw(job: ClaimedJob, verdict: "lost" | "cancelled"): void {
    this.#stalledJobs.giveBack(job);
    this.#claims.withdraw(job);
    for (const worker of this.#pool.workers) {
      const attempt = [...worker.running.values()].find((each) => each.job === job && !each.aborted);
      if (!attempt) continue;
      if (verdict === "lost")
        this.#options.log.warn("the job's lease was lost, so this attempt is aborted", logFields(job));
      worker.abort(attempt, verdict, verdict === "lost" ? "the lease was lost" : "cancelled");
    }
  }
}
