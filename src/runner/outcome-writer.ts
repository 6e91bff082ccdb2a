import { setImmediate } from "node:timers/promises";
import { type Intent, jobTask, type Policy, Scope } from "../airlock/index.ts";
import { outsideScopes } from "../airlock/scope.ts";
import { isUnavailable, messageOf, type PlainError } from "../model/errors.ts";
import type { EventInput } from "../model/events.ts";
import type { NewJob } from "../model/job.ts";
import { sizeOf } from "../model/thread.ts";
import type { ActivityMeter } from "../pool/activity-meter.ts";
import type { AttemptEnd } from "../pool/worker.ts";
import type { ClaimedJob, Outcome, Settled, Settlement } from "../store/ports.ts";
import { CLAIM_BOUNDS } from "../store/rules.ts";
import { endingOf } from "../store/story.ts";
import { delay, systemClock, withinLimit } from "../util/clock.ts";
import { turnIfDue } from "../util/event-loop.ts";
import {
  type Attempt,
  failureOf,
  logFields,
  outcomeOf,
  type QueueContext,
  type Report,
  type ReportAnswer,
} from "./attempt.ts";
import { ByteBudget } from "./byte-budget.ts";
import type { Leases } from "./leases.ts";
import type { RefusedFollowUps } from "./refused-follow-ups.ts";
import type { UnknownJobs } from "./unknown-jobs.ts";

const MAX_BATCH_JOBS = 2000;
const POLICY_LIMIT_MS = 5000;
const FIRST_RETRY_MS = 50;
const MAX_RETRY_MS = 1000;

interface JobSettlement extends Settlement {
  lease: ClaimedJob;
}

export interface OutcomeWriterOptions extends QueueContext {
  leases: Leases;
  meter: ActivityMeter;
  unknownJobs: UnknownJobs;
  refusedFollowUps: RefusedFollowUps;
  airlock: Policy | undefined;
  publish(event: EventInput): void;
  /** Called for each job as soon as its outcome is known. */
  onOutcome(job: ClaimedJob, outcome: Outcome): void;
  /** A batch has been written. `mayHaveMore` says that this may have made a job claimable. */
  onWritten(mayHaveMore: boolean): void;
}

/**
 * Takes a job from the end of its attempt to the store: it passes follow-ups through the queue's airlock policy, decides
 * the outcome, writes it in a batch, and tells the log and the listeners. Outcomes are kept while the store is down.
 */
export class OutcomeWriter {
  /** How long a batch waits for more outcomes before it is written. */
  gatherMs = 0;
  readonly #options: OutcomeWriterOptions;
  readonly #budget = new ByteBudget();
  readonly #givenUp = new AbortController();
  /** Attempts that have ended, and wait for their last report, the airlock policy or news of other hosts. */
  readonly #deciding = new Set<Promise<void>>();
  readonly #pending: JobSettlement[] = [];
  /** What the ended jobs that are not yet written hold in memory: their data, results and follow-ups. */
  #heldBytes = 0;
  #writing: Promise<void> | undefined;
  #failures = 0;

  constructor(options: OutcomeWriterOptions) {
    this.#options = options;
  }

  /** No more jobs should be claimed until it has caught up. */
  get isBehind(): boolean {
    const jobs = this.#pending.length + this.#deciding.size;
    return this.#failures > 0 || jobs > 2 * MAX_BATCH_JOBS || this.#heldBytes > 2 * CLAIM_BOUNDS.bytes;
  }

  get isIdle(): boolean {
    return this.#writing === undefined && this.#deciding.size === 0;
  }

  /**
   * Stores progress, a checkpoint or a log, and then calls `answer`. Only the latest of each kind counts, so those that come
   * while one is under way are merged, and a slow store never has a backlog of them.
   */
  report(attempt: Attempt, update: Report["update"], answer?: (answer: ReportAnswer) => void): void {
    if (!attempt.nextReport) {
      const report: Report = { update: {}, answers: [] };
      attempt.nextReport = report;
      attempt.reporting = Promise.resolve(attempt.reporting).then(async () => {
        attempt.nextReport = undefined;
        const stored = this.#options.store.jobs.report(attempt.job, report.update);
        const reply = await stored.then(
          (isHeld) => (isHeld ? {} : { error: "the lease was lost" }),
          (error) => ({ error: messageOf(error), isOutage: isUnavailable(error) }),
        );
        for (const each of report.answers) each(reply);
      });
    }
    Object.assign(attempt.nextReport.update, update);
    if (answer) attempt.nextReport.answers.push(answer);
  }

  finish(attempt: Attempt, end: AttemptEnd): void {
    attempt.log?.close();
    const outcome = this.#decide(attempt, end);
    if (!(outcome instanceof Promise) && !attempt.reporting) {
      this.#writeAttempt(attempt, end, outcome);
      return;
    }
    const bytes = attempt.job.dataJson.length + (attempt.log?.bytes ?? 0) + sizeOf(end);
    this.#heldBytes += bytes;
    const deciding = Promise.all([outcome, attempt.reporting]).then(([decided]) => {
      this.#deciding.delete(deciding);
      this.#heldBytes -= bytes;
      this.#writeAttempt(attempt, end, decided);
    });
    this.#deciding.add(deciding);
  }

  /** Gives back jobs that have not started. */
  release(jobs: readonly ClaimedJob[]): void {
    for (const job of jobs) this.write({ lease: job, outcome: { kind: "released" } });
  }

  write(settlement: JobSettlement): void {
    this.#options.onOutcome(settlement.lease, settlement.outcome);
    this.#pending.push(settlement);
    this.#heldBytes += settlement.lease.dataJson.length + bytesOf(settlement);
    this.#writing ??= this.#writeAll();
  }

  /** Tells the log and the listeners that the store now has the job as failed. */
  announceFailure(job: ClaimedJob, { message: error }: PlainError, attempts: number): void {
    this.#options.log.warn(`job failed: ${error}`, logFields(job));
    this.#options.publish({ type: "JobFailed", queue: job.source, jobId: job.id, name: job.name, attempts, error });
  }

  /** Writes what is left. If the store is still down after `patienceMs`, those jobs run again when their leases expire. */
  async close(patienceMs: number): Promise<void> {
    await Promise.all(this.#deciding);
    const cancel = this.#options.clock.after(patienceMs, () => this.#givenUp.abort());
    await this.#writing;
    cancel();
  }

  #decide(attempt: Attempt, end: AttemptEnd): Outcome | Promise<Outcome> {
    const { airlock, unknownJobs, refusedFollowUps, clock, config } = this.#options;
    const { job } = attempt;
    if (end.kind === "refused" && !attempt.aborted) {
      return end.what === "name" ? unknownJobs.withoutHandler(job) : unknownJobs.withRefusedData(job, end.error);
    }
    if (end.kind === "threw" && end.refusal && !attempt.aborted) {
      return refusedFollowUps.decide(job, end.error, end.refusal);
    }
    const outcome = outcomeOf(attempt, end, config());
    const asked = airlock && followUpsOf(outcome);
    if (!airlock || !asked?.length) return outcome;
    // A policy that throws or hangs fails the attempt, so that its follow-ups are neither sent nor lost.
    const judge = () => allowedFollowUps(asked, airlock);
    const gate = () => withinLimit(clock, POLICY_LIMIT_MS, outsideScopes(judge));
    return (turnIfDue()?.then(gate) ?? gate()).then(
      (followUps) => withFollowUps(outcome, followUps),
      (error) => failureOf(job, { message: `the queue's airlock policy: ${messageOf(error)}` }, config()),
    );
  }

  #writeAttempt(attempt: Attempt, end: AttemptEnd, outcome: Outcome): void {
    const { clock, meter } = this.#options;
    const tookMs = clock.elapsedMs() - attempt.sentAtMs;
    const { runMs, startedAtMs } = end.kind === "interrupted" ? { runMs: tookMs, startedAtMs: 0 } : end;
    // The job may have waited for another that kept their thread busy. That time is wait, not work.
    const lagMs = Math.max(0, Math.min(startedAtMs - attempt.localAtMs, tookMs - runMs));
    if (outcome.kind !== "passed") meter.ended(runMs / 1000, verdictOf(outcome, attempt));
    const cause = attempt.aborted?.cause;
    this.write({
      lease: attempt.job,
      outcome,
      startedAtMs: Math.round(attempt.storeAtMs + lagMs),
      finishedAtMs: Math.round(attempt.storeAtMs + tookMs),
      abortedBy: cause === "timeout" || cause === "cancelled" ? cause : undefined,
      logsJson: attempt.log?.toJson(),
    });
  }

  async #writeAll(): Promise<void> {
    do {
      const isFull = this.#pending.length >= MAX_BATCH_JOBS || this.#heldBytes >= this.#budget.bytes;
      await (this.gatherMs > 0 && !isFull ? delay(systemClock, this.gatherMs) : setImmediate());
      await this.#writeBatch(MAX_BATCH_JOBS);
    } while (this.#pending.length > 0);
    this.#writing = undefined;
  }

  /** Writes the oldest outcomes, as many as the budget allows. In an outage they stay, and a smaller batch is tried next. */
  async #writeBatch(maxJobs: number): Promise<void> {
    const { store, clock, config } = this.#options;
    const batch: JobSettlement[] = [];
    let bytes = 0;
    for (const settlement of this.#pending) {
      if (batch.length >= maxJobs || (batch.length > 0 && bytes + bytesOf(settlement) > this.#budget.bytes)) break;
      batch.push(settlement);
      bytes += bytesOf(settlement);
    }
    const beganMs = clock.elapsedMs();
    try {
      const replies = await store.jobs.settle(config(), batch);
      this.#budget.succeeded(bytes, clock.elapsedMs() - beganMs);
      this.#onWritten(batch, replies);
    } catch (error) {
      if (this.#givenUp.signal.aborted) this.#abandon([...this.#pending], error);
      else if (isUnavailable(error)) {
        this.#budget.failed();
        await delay(clock, Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, MAX_RETRY_MS), this.#givenUp.signal);
      } else if (batch.length > 1) await this.#writeBatch(Math.ceil(batch.length / 2));
      else if (batch[0] && followUpsOf(batch[0].outcome)) this.#failInstead(batch[0], error);
      else this.#abandon(batch, error);
    }
  }

  /** A completion or a sleep that the store will not take counts as a failed attempt, or the job would never end. */
  #failInstead(settlement: JobSettlement, refusal: unknown): void {
    const what = settlement.outcome.kind === "completed" ? "result" : "steps";
    const error = { message: `its ${what} or follow-ups could not be stored: ${messageOf(refusal)}` };
    this.#heldBytes -= bytesOf(settlement);
    settlement.outcome = failureOf(settlement.lease, error, this.#options.config());
    this.#heldBytes += bytesOf(settlement);
  }

  #abandon(batch: JobSettlement[], error: unknown): void {
    const message = `${batch.length} outcomes were not stored, so those jobs will run again: ${messageOf(error)}`;
    this.#options.log.error(message);
    this.#onWritten(batch, []);
  }

  #onWritten(batch: JobSettlement[], replies: Settled[]): void {
    const { leases, config, onWritten } = this.#options;
    this.#failures = 0;
    this.#pending.splice(0, batch.length);
    // Under `maxActive` any end makes room. Otherwise only a job that will run again is a reason to claim.
    let mayHaveMore = config().jobs.maxActive !== undefined;
    for (const [index, settlement] of batch.entries()) {
      const { lease, outcome } = settlement;
      this.#heldBytes -= lease.dataJson.length + bytesOf(settlement);
      leases.drop(lease);
      mayHaveMore ||= outcome.kind !== "completed" && outcome.kind !== "failed";
      const reply = replies[index];
      if (reply !== undefined) this.#announce(settlement, reply);
    }
    onWritten(mayHaveMore);
  }

  #announce(settlement: JobSettlement, reply: Settled): void {
    const { lease: job, outcome } = settlement;
    const { log } = this.#options;
    if (outcome.kind === "released" || outcome.kind === "passed") return;
    if (reply === false) {
      log.warn("the job's lease was lost, so this attempt's outcome and follow-ups are refused", logFields(job));
      return;
    }
    if ("error" in outcome) this.#announceAttempt(settlement, reply === true && outcome.kind !== "failed");
    if (reply !== true) this.announceFailure(job, reply.failed, job.attempt);
    else if (outcome.kind === "failed") this.announceFailure(job, outcome.error, job.attempt - (outcome.cause ? 1 : 0));
    else if (outcome.kind === "retry")
      log.debug(`attempt ${job.attempt} failed: ${outcome.error.message}`, logFields(job));
  }

  /** Tells the listeners of an attempt that the job's story counts as a failure. A cancelled one is none. */
  #announceAttempt(settlement: JobSettlement, willRetry: boolean): void {
    const { outcome, error } = endingOf(settlement) ?? {};
    if (!error || (outcome !== "failed" && outcome !== "timed-out" && outcome !== "stalled")) return;
    const { source: queue, id: jobId, name, attempt } = settlement.lease;
    const facts = { queue, jobId, name, attempt, outcome, willRetry, error: error.message };
    this.#options.publish({ type: "AttemptFailed", ...facts, ...(error.stack && { stack: error.stack }) });
  }
}

/** Undefined unless the outcome is a completion or a sleep. */
function followUpsOf(outcome: Outcome): NewJob[] | undefined {
  if (outcome.kind === "completed") return outcome.followUps;
  return outcome.kind === "deferred" ? outcome.commit?.followUps : undefined;
}

function withFollowUps(outcome: Outcome, followUps: NewJob[]): Outcome {
  if (outcome.kind === "completed") return { ...outcome, followUps };
  return outcome.kind === "deferred" && outcome.commit
    ? { ...outcome, commit: { ...outcome.commit, followUps } }
    : outcome;
}

/** The follow-ups that the queue's airlock policy lets through. Rejects if the policy throws. */
async function allowedFollowUps(followUps: NewJob[], policy: Policy): Promise<NewJob[]> {
  const allowed = new Set<Intent>();
  const scope = new Scope({ root: true, policy, executor: (intent) => allowed.add(intent) });
  await scope.run(() => {
    for (const { source: queue, name, dataJson, dedupeSeconds: _dedupeSeconds, runAtMs, ...rest } of followUps) {
      const options = { queue, ...rest, ...(runAtMs !== undefined && { runAt: runAtMs }) };
      scope.enqueueWith(options, jobTask<unknown>(name, { queue }), JSON.parse(dataJson));
    }
  });
  const passed = scope.intents.map((intent) => allowed.has(intent));
  return followUps.filter((_, index) => passed[index]);
}

/** About what it takes to send a settlement to the store. */
function bytesOf({ lease, outcome, logsJson = "" }: JobSettlement): number {
  const storyBytes = (lease.storyBytes ?? 0) + logsJson.length;
  if (outcome.kind === "completed" || outcome.kind === "deferred") return storyBytes + sizeOf(outcome);
  return storyBytes + ("error" in outcome ? outcome.error.message.length + (outcome.error.stack?.length ?? 0) : 0);
}

function verdictOf({ kind }: Outcome, { aborted }: Attempt): "completed" | "failed" | "neither" {
  if (kind === "completed") return kind;
  return kind === "released" || kind === "deferred" || aborted?.cause === "cancelled" ? "neither" : "failed";
}
