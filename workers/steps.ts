// Steps and sleeps. Every attempt runs the handler from its first line, and the job's record (step-record.ts) says which
// of them are behind it. Three rules make each follow-up leave once:
//
// - What a step asks for is stored with its result, in one checkpoint, and waits there for the next sleep or the completion.
// - A sleep ends the attempt. The record that has it as over, and the follow-ups so far, are stored with the deferral.
// - When a later attempt comes to that sleep, what it has asked for outside steps is dropped, since that has left already.
//
// So that the last rule also holds for branches that run side by side, a sleep begins, or is passed, only when no step is
// running and every branch has had its turn, and sleeps are passed in the order in which they ended.
import { AsyncLocalStorage } from "node:async_hooks";
import { Buffer } from "node:buffer";
import { setImmediate } from "node:timers";
import { CompositePolicy } from "../src/airlock/policies.ts";
import { currentFrame, policiesAround, Scope } from "../src/airlock/scope.ts";
import { MillraceError, messageOf } from "../src/model/errors.ts";
import type { NewJob } from "../src/model/job.ts";
import { toJson } from "../src/model/json/json.ts";
import type { AfterJson } from "../src/model/json/types.ts";
import { MAX_DELAY_SECONDS, MAX_ID_CHARACTERS } from "../src/model/limits.ts";
import { markFinal } from "./final-errors.ts";
import type { FollowUp, FollowUps } from "./follow-ups.ts";
import { type FinishedStep, type StepRecord, writeCheckpoint } from "./step-record.ts";

/** Each step writes the whole record again, so both its length and its size are limited. */
const MAX_STEPS = 1000;
const MAX_STEP_BYTES = 4 * 1024 * 1024;

/** What steps need of their attempt. */
export interface StepsAttempt {
  scope: Scope;
  followUps: FollowUps;
  signal: AbortSignal;
  /** Whether `job.retryAfter` or `job.fail` has been called. */
  isEndRequested(): boolean;
  /** Stores the record as it is now. */
  save(): Promise<void>;
  /** Adds a line to the job's story. */
  note(message: string): void;
}

/** What `job.sleep` throws to unwind the handler, and what steps and sleeps throw once the attempt is on its way out. */
export class Unwinding extends Error {
  constructor(name: "Sleep" | "AttemptEnded", message: string) {
    super(message);
    this.name = name;
  }
}

interface Sleeper extends PromiseWithResolvers<void> {
  name: string;
  leftMs: number;
  /** Set if the sleep is over, and only has to be passed. */
  wake: number | undefined;
}

const runningStep = new AsyncLocalStorage<{ steps: Steps; name: string; scope: Scope }>();

export class Steps {
  /** Never has this attempt's sleep in it: only `commit` does, so that a sleep counts only if the job was deferred. */
  readonly record: StepRecord;
  /** Set when the job goes to sleep. `name` is that of the shortest sleep. */
  asleep: { name: string; delayMs: number; sleepers: Sleeper[] } | undefined;
  readonly #attempt: StepsAttempt;
  /** By step: the follow-ups that have yet to leave. */
  readonly #unsent = new Map<string, FollowUp[]>();
  /** The steps and sleeps that this call of the handler has come to. */
  readonly #reached = new Set<string>();
  readonly #passed = new Set<string>();
  /** How many intents the attempt's scope held when the handler was last called. */
  #intentsBeforeCall = 0;
  #bytes = 0;
  #running = 0;
  #waiting: Sleeper[] = [];
  #isTurnDue = false;
  #onIdle: (() => void)[] = [];
  /** Thrown at any further step or sleep. */
  #closedBy: Unwinding | undefined;

  constructor(record: StepRecord, attempt: StepsAttempt) {
    this.record = record;
    this.#attempt = attempt;
    for (const [name, step] of record.steps) {
      const jobs: NewJob[] = JSON.parse(step.followUpsJson);
      const held = jobs.map((job) => attempt.followUps.hold(job));
      this.#unsent.set(name, held);
      this.#bytes += bytesOf(name, step);
    }
  }

  /** The scope of the step that the caller is in, if it is in one. */
  get scope(): Scope | undefined {
    return this.#around()?.scope;
  }

  async step<Result>(name: string, work: () => Result): Promise<AfterJson<Awaited<Result>>> {
    const label = this.#reach("step", name);
    if (typeof work !== "function") throw misuse(`${label} needs a function: job.step(name, () => …)`);
    const finished = this.record.steps.get(name);
    if (finished) {
      this.#attempt.followUps.moveToBack(this.#unsent.get(name) ?? []);
      return JSON.parse(finished.resultJson);
    }
    this.#requireRoom(label);
    this.#running++;
    try {
      const { resultJson } = await this.#run(name, label, work);
      await this.#attempt.save();
      return JSON.parse(resultJson);
    } catch (error) {
      // It may be tried again under the same name.
      this.#reached.delete(label);
      if (!this.#attempt.isEndRequested()) this.#attempt.note(`${label} threw: ${messageOf(error)}`);
      throw error;
    } finally {
      this.#running--;
      this.#takeTurnSoon();
    }
  }

  async sleep(name: string, seconds: number): Promise<void> {
    const label = this.#reach("sleep", name);
    const begun = this.record.sleeps.get(name);
    // A length that is worked out from the time of day is negative by the time that the job wakes, so it counts only once.
    if (!begun) {
      if (typeof seconds !== "number" || !(seconds >= 0 && seconds <= MAX_DELAY_SECONDS)) {
        throw misuse(`${label} needs seconds from 0 to ${MAX_DELAY_SECONDS}, not ${String(seconds)}`);
      }
      this.#requireRoom(label);
    }
    const leftMs = begun?.leftMs ?? Math.ceil(seconds * 1000);
    const sleeper = {
      ...Promise.withResolvers<void>(),
      name,
      leftMs,
      wake: begun?.leftMs === 0 ? begun.wake : undefined,
    };
    this.#waiting.push(sleeper);
    this.#takeTurnSoon();
    await sleeper.promise;
  }

  /** A middleware may call the handler again, which then comes to the same names. */
  onHandlerCalled(intentsBefore: number): void {
    this.#reached.clear();
    this.#intentsBeforeCall = intentsBefore;
  }

  /** The handler has thrown, so no sleep that it was waiting for begins. Resolves once its running steps have ended. */
  abandon(): Promise<void> {
    this.#close(this.#closedBy ?? attemptEnded());
    return this.end();
  }

  /** Resolves once the steps and sleeps that the handler did not await have had their turn. None starts after that. */
  async end(): Promise<void> {
    if (this.#running > 0 || this.#waiting.length > 0) await new Promise<void>((resolve) => this.#onIdle.push(resolve));
    this.#closedBy ??= attemptEnded();
  }

  /** A middleware may catch the handler's error and go on with steps, unless the job is going to sleep. */
  reopen(): void {
    if (!this.asleep) this.#closedBy = undefined;
  }

  /** The steps' follow-ups and these others, in the order in which they were asked for. */
  withUnsent(others: FollowUp[] = []): FollowUp[] {
    const unsent = [...this.#unsent.values()].flat();
    return unsent.length === 0 ? others : [...unsent, ...others].sort((a, b) => a.order - b.order);
  }

  /** The checkpoint to store with the deferral: the follow-ups have left, and the time has been slept. */
  commit({ delayMs, sleepers }: NonNullable<Steps["asleep"]>, ownJson: string | undefined): string {
    const steps = new Map([...this.record.steps].map(([name, step]) => [name, { ...step, followUpsJson: "[]" }]));
    const sleeps = new Map(this.record.sleeps);
    const wake = Math.max(0, ...[...sleeps.values()].map((sleep) => sleep.wake)) + 1;
    for (const { name, leftMs } of sleepers) sleeps.set(name, { leftMs: leftMs - delayMs, wake });
    return writeCheckpoint({ steps, sleeps }, ownJson);
  }

  #around() {
    const around = runningStep.getStore();
    return around?.steps === this ? around : undefined;
  }

  /** Checks that a step or a sleep may start here, and returns what messages call it. */
  #reach(kind: "step" | "sleep", name: string): string {
    if (this.#closedBy) throw this.#closedBy;
    if (this.#attempt.scope.state !== "open") throw attemptEnded();
    this.#attempt.signal.throwIfAborted();
    if (typeof name !== "string" || name === "" || name.length > MAX_ID_CHARACTERS) {
      throw misuse(`the name of a ${kind} must be text of 1 to ${MAX_ID_CHARACTERS} characters`);
    }
    const label = `${kind} ${JSON.stringify(name)}`;
    const around = this.#around();
    if (around)
      throw misuse(`${label} is inside step ${JSON.stringify(around.name)}; move it out, as steps do not nest`);
    if (this.#reached.has(label))
      throw misuse(`${label} comes twice; in a loop, put the item or its number in the name`);
    this.#reached.add(label);
    return label;
  }

  #requireRoom(label: string): void {
    if (this.record.steps.size + this.record.sleeps.size + this.#running + this.#waiting.length < MAX_STEPS) return;
    const message = `${label} is one too many: a job may have ${MAX_STEPS} steps and sleeps; go on in a follow-up`;
    throw markFinal(new MillraceError("too-large", message));
  }

  /** A step is a flush of its own, which every policy around it judges. No scope around it can take that back. */
  async #run(name: string, label: string, work: () => unknown): Promise<FinishedStep> {
    const { followUps } = this.#attempt;
    const policy = new CompositePolicy(...policiesAround(currentFrame()).add(followUps));
    const allowed: FollowUp[] = [];
    const scope = new Scope({ root: true, policy, executor: (intent) => allowed.push(followUps.of(intent)) });
    try {
      const result = await scope.run(() => runningStep.run({ steps: this, name, scope }, work));
      const unsent = allowed.filter(({ isDropped }) => !isDropped);
      const step = this.#finish(name, label, result, unsent);
      this.#unsent.set(name, unsent);
      return step;
    } catch (error) {
      followUps.drop(scope.intents);
      throw error;
    }
  }

  /** If the record cannot hold a step, doing its work again would not help. */
  #finish(name: string, label: string, result: unknown, unsent: FollowUp[]): FinishedStep {
    try {
      const resultJson = toJson(result, `the result of ${label}`);
      const step = { resultJson, followUpsJson: JSON.stringify(unsent.map(({ job }) => job)) };
      const bytes = this.#bytes + bytesOf(name, step);
      if (bytes > MAX_STEP_BYTES) {
        const problem = `with ${label}, the results and unsent follow-ups of the job's steps are ${bytes} bytes`;
        throw new MillraceError("too-large", `${problem}; the limit is ${MAX_STEP_BYTES}`);
      }
      this.#bytes = bytes;
      this.record.steps.set(name, step);
      return step;
    } catch (error) {
      throw markFinal(error);
    }
  }

  /** In a later turn of the event loop, when each branch of the handler has gone as far as it can without waiting. */
  #takeTurnSoon(): void {
    if (this.#isTurnDue) return;
    this.#isTurnDue = true;
    setImmediate(() => {
      this.#isTurnDue = false;
      if (this.#running > 0) return;
      if (this.#waiting.length === 0) {
        for (const resolve of this.#onIdle.splice(0)) resolve();
        return;
      }
      const wakes = this.#waiting.flatMap(({ wake }) => wake ?? []);
      if (wakes.length > 0) this.#pass(Math.min(...wakes));
      else this.#fallAsleep();
      this.#takeTurnSoon();
    });
  }

  /** Lets the handler past the sleeps that ended at this wake. */
  #pass(wake: number): void {
    const { scope, followUps } = this.#attempt;
    const passing = this.#waiting.filter((sleeper) => sleeper.wake === wake);
    this.#waiting = this.#waiting.filter((sleeper) => sleeper.wake !== wake);
    // What a middleware asks for between two calls of the handler comes after this sleep, and has not left.
    const isRepeat = passing.some(({ name }) => this.#passed.has(name));
    followUps.drop(scope.intents.slice(isRepeat ? this.#intentsBeforeCall : 0));
    for (const { name, resolve } of passing) {
      this.#passed.add(name);
      resolve();
    }
  }

  #fallAsleep(): void {
    const { scope, followUps, signal, isEndRequested, note } = this.#attempt;
    if (signal.aborted || isEndRequested()) {
      this.#close(attemptEnded());
      return;
    }
    const sleepers = [...this.#waiting];
    const { name, leftMs: delayMs } = sleepers.reduce((a, b) => (b.leftMs < a.leftMs ? b : a));
    const message = `sleep ${JSON.stringify(name)}: the job goes on in ${delayMs / 1000} s`;
    this.asleep = { name, delayMs, sleepers };
    followUps.seal(scope.intents);
    note(message);
    this.#close(new Unwinding("Sleep", message));
  }

  #close(reason: Unwinding): void {
    this.#closedBy = reason;
    for (const { reject } of this.#waiting.splice(0)) reject(reason);
  }
}

function bytesOf(name: string, { resultJson, followUpsJson }: FinishedStep): number {
  return Buffer.byteLength(name) + Buffer.byteLength(resultJson) + Buffer.byteLength(followUpsJson);
}

function attemptEnded(): Unwinding {
  return new Unwinding("AttemptEnded", "the attempt is ending, so no further step or sleep starts");
}

function misuse(message: string): MillraceError {
  return markFinal(new MillraceError("invalid", message));
}
