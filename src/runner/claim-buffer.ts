import { isUnavailable, messageOf } from "../model/errors.ts";
import type { Claim, ClaimedJob, JobChange } from "../store/ports.ts";
import { Alarm } from "../util/alarm.ts";
import { turnIfDue } from "../util/event-loop.ts";
import { type Logger, quietWarning } from "../util/log.ts";
import type { QueueContext } from "./attempt.ts";
import { ByteBudget } from "./byte-budget.ts";
import { ClaimPace } from "./claim-pace.ts";
import type { Leases } from "./leases.ts";
import type { OutcomeWriter } from "./outcome-writer.ts";

/** A job that no worker has taken by then goes back, for other hosts and for the scaler to see. */
const MAX_BUFFERED_MS = 100;
const MAX_CLAIM_JOBS = 2000;
const RETRY_MS = 250;

/**
 * `idle`: the store had nothing more to give. `wake` moves to `ready`, on a change in the store or when a job is due.
 * `ready`: the store may have jobs. `fill` or `peek` moves to `asking`.
 * `asking`: a call is under way, and its answer moves to `idle` or `ready`. `wasWoken` means that more may have come since
 * it left, and `isVoid` that the queue was paused or held meanwhile, so that what it brings must go back.
 * `closed`: the runner has stopped.
 */
type State = { name: "idle" | "ready" | "closed" } | Asking;
type Asking = { name: "asking"; answered?: Promise<void>; wasWoken: boolean; isVoid: boolean };

interface ClaimBufferOptions extends QueueContext {
  leases: Leases;
  outcomes: OutcomeWriter;
  /** The buffer has jobs, or the store may have. */
  onReady(): void;
}

/**
 * Claims jobs for the workers' free slots, and in a fast stream a little ahead, so that claims share a commit and no
 * worker waits for one. It owns the jobs from their claim until the runner takes them or they go back.
 */
export class ClaimBuffer {
  readonly #options: ClaimBufferOptions;
  readonly #pace: ClaimPace;
  readonly #budget = new ByteBudget();
  readonly #warn: Logger["warn"];
  readonly #wakeAlarm: Alarm;
  readonly #staleAlarm: Alarm;
  #state: State = { name: "ready" };
  /** Oldest first, and none is empty. */
  #batches: { jobs: ClaimedJob[]; bytes: number; claimedAtMs: number }[] = [];
  #heldUntilMs = 0;
  /** The last claim took all that the store had to give. */
  #isStoreDrained = false;

  constructor(options: ClaimBufferOptions) {
    this.#options = options;
    this.#pace = new ClaimPace(options.store.capabilities);
    this.#warn = quietWarning(options.log, () => options.clock.elapsedMs());
    this.#wakeAlarm = new Alarm(options.clock, () => this.wake());
    this.#staleAlarm = new Alarm(options.clock, () => this.#giveBackIfStale());
  }

  get size(): number {
    return this.#batches.reduce((sum, { jobs }) => sum + jobs.length, 0);
  }

  get isAsking(): boolean {
    return this.#state.name === "asking";
  }

  /** The next jobs in order, `count` at most. */
  take(count: number): ClaimedJob[] {
    // The alarm is not enough, because the process may have been suspended.
    this.#giveBackIfStale();
    const taken: ClaimedJob[] = [];
    for (let batch = this.#batches[0]; batch && taken.length < count; batch = this.#batches[0]) {
      taken.push(...batch.jobs.splice(0, count - taken.length));
      if (batch.jobs.length === 0) this.#batches.shift();
    }
    return taken;
  }

  /**
   * Counts an attempt that has just ended. Returns how long its outcome may wait for others, to share their commit. It may
   * wait only while other jobs can keep the workers busy: the next job of a sequence or of a capped key needs that write.
   */
  countEnded(sentAtMs: number): number {
    this.#pace.countEnded(sentAtMs, this.#options.clock.elapsedMs());
    return this.#batches.length > 0 && !this.#isStoreDrained ? this.#pace.gatherMs : 0;
  }

  /** Claims for this many free slots, if the store may have jobs and the buffer is low. */
  fill(room: number): void {
    const { clock, config } = this.#options;
    const isHeld = clock.elapsedMs() < this.#heldUntilMs;
    if (isHeld) this.#wakeAlarm.by(this.#heldUntilMs);
    if (isHeld || this.#state.name !== "ready") return;
    const { rateLimit, maxActive, perKey } = config().jobs;
    // A claim uses up a limit, so under a limit each claim must be a start. `perKey.maxActive` is the exception: a buffered
    // job counts against its key, so the cap holds, and it takes no room that a job of another key could use.
    const ahead = rateLimit || maxActive || perKey?.rateLimit ? 0 : this.#pace.jobsAhead(clock.elapsedMs());
    const { size } = this;
    const bufferedBytes = this.#batches.reduce((sum, { bytes }) => sum + bytes, 0);
    const count = Math.min(room + ahead - size, MAX_CLAIM_JOBS);
    if (count > 0 && size <= ahead / 2 && bufferedBytes <= this.#budget.bytes / 2) this.#ask(count);
  }

  /** Asks whether any job could start, and claims none. */
  peek(onStartable: () => void): void {
    if (this.#state.name === "ready") this.#ask(0, onStartable);
  }

  wake(): void {
    if (this.#state.name === "asking") this.#state.wasWoken = true;
    else if (this.#state.name === "idle") this.#state = { name: "ready" };
    this.#options.onReady();
  }

  onChange({ kind }: JobChange): void {
    const last = this.#batches.at(-1)?.jobs.at(-1);
    // A new job may be more urgent than the buffered ones, unless they are all of the first source and have no priority.
    const mayBeOvertaken = last && (last.priority || last.source !== this.#options.config().sources[0]);
    if (kind === "paused") this.#voidClaims();
    else if (kind === "cancelled" || mayBeOvertaken) this.#giveBack();
    this.wake();
  }

  /** Starts nothing for a moment, while a hold that a handler asked for travels to the store. */
  hold(delayMs: number): void {
    this.#voidClaims();
    this.#heldUntilMs = this.#options.clock.elapsedMs() + Math.min(delayMs, RETRY_MS);
  }

  /** The job's lease is lost, or it was cancelled. */
  withdraw(job: ClaimedJob): void {
    if (this.#batches.some(({ jobs }) => jobs.includes(job))) this.#giveBack();
  }

  async close(): Promise<void> {
    const state = this.#state;
    this.#voidClaims();
    this.#state = { name: "closed" };
    if (state.name === "asking") await state.answered;
    this.#wakeAlarm.clear();
    this.#staleAlarm.clear();
  }

  #ask(count: number, onStartable?: () => void): void {
    const asking: Asking = { name: "asking", wasWoken: false, isVoid: false };
    this.#state = asking;
    asking.answered = this.#claim(count, asking).then((hasMore) => {
      if (this.#state !== asking) return;
      // After a peek, the worker that it leads to wakes the buffer. To ask again before that would be a busy loop.
      this.#state = { name: asking.wasWoken || (hasMore && !onStartable) ? "ready" : "idle" };
      if (hasMore) onStartable?.();
      this.#options.onReady();
    });
  }

  /** Resolves to whether the store has more to give at once. */
  async #claim(count: number, asking: Asking): Promise<boolean> {
    const { store, leases, outcomes, clock, config } = this.#options;
    // A store that answers without I/O would otherwise keep requests, timers and settlements waiting.
    const turn = turnIfDue();
    if (turn) await turn;
    const askedAtMs = clock.elapsedMs();
    let claim: Claim;
    try {
      claim = await store.jobs.claim(config(), count, this.#budget.bytes);
    } catch (error) {
      // The manager's loop reports a store that is down, but it cannot see any other failure.
      if (!isUnavailable(error)) this.#warn(`jobs cannot be claimed: ${messageOf(error)}`, { queue: config().name });
      this.#budget.failed();
      this.#wakeAlarm.within(RETRY_MS);
      return false;
    }
    const { jobs, againInMs, failed = [] } = claim;
    for (const { job, error } of failed) outcomes.announceFailure(job, error, job.attempt);
    this.#isStoreDrained = jobs.length < count && againInMs !== 0;
    if (againInMs !== 0) this.#pace.noteShortage();
    if (againInMs) this.#wakeAlarm.within(againInMs);
    if (jobs.length > 0) {
      const claimedAtMs = clock.elapsedMs();
      const bytes = jobs.reduce((sum, job) => sum + job.dataJson.length + (job.checkpointJson?.length ?? 0), 0);
      this.#budget.succeeded(bytes, claimedAtMs - askedAtMs);
      this.#pace.countClaim(claimedAtMs - askedAtMs, bytes / jobs.length);
      leases.hold(jobs);
      this.#batches.push({ jobs, bytes, claimedAtMs });
      this.#staleAlarm.within(MAX_BUFFERED_MS);
      const mayHaveExpired = claimedAtMs - askedAtMs > config().jobs.leaseSeconds * 1000;
      if (asking.isVoid || mayHaveExpired) this.#giveBack();
    }
    return againInMs === 0;
  }

  #voidClaims(): void {
    if (this.#state.name === "asking") this.#state.isVoid = true;
    this.#giveBack();
  }

  #giveBackIfStale(): void {
    const [oldest] = this.#batches;
    if (!oldest) return;
    const staleAtMs = oldest.claimedAtMs + MAX_BUFFERED_MS;
    if (this.#options.clock.elapsedMs() < staleAtMs) this.#staleAlarm.by(staleAtMs);
    else this.#giveBack();
  }

  #giveBack(): void {
    if (this.#batches.length === 0) return;
    this.#pace.reset(this.#options.clock.elapsedMs());
    this.#options.outcomes.release(this.#batches.splice(0).flatMap(({ jobs }) => jobs));
  }
}
