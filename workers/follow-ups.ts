import type { Intent, Policy, Task } from "../src/airlock/intent.ts";
import { jobOf, jobTask } from "../src/airlock/job-task.ts";
import type { Scope } from "../src/airlock/scope.ts";
import { metaBytes } from "../src/model/enqueue/new-job.ts";
import { MillraceError } from "../src/model/errors.ts";
import type { NewJob } from "../src/model/job.ts";
import { MAX_REQUEST_BYTES, MAX_REQUEST_JOBS } from "../src/model/limits.ts";
import { markFinal } from "./final-errors.ts";
import {
  checkBatch,
  checkFollowUp,
  type FollowUpRequest,
  type FollowUpRules,
  invalid,
  type Parent,
  tooMany,
} from "./follow-up-check.ts";

export interface FollowUp {
  readonly job: NewJob;
  /** Absent if a step of an earlier attempt asked for it. */
  intent: Intent | undefined;
  /** Rises with each one that the attempt asks for. */
  order: number;
  isDropped: boolean;
}

/**
 * Turns one attempt's intents into jobs. As the scope's policy it checks each where it is enqueued, so the error points at
 * the caller and later changes to the data do not count; as its executor it collects those that leave.
 */
export class FollowUps implements Policy {
  #collected: FollowUp[] | undefined;
  #checked: Map<Intent, FollowUp> | undefined;
  /** The jobs of batches, which are checked together before any is an intent. Each has a task of its own. */
  #ofBatches: Map<Task, FollowUp> | undefined;
  /** Once the job goes to sleep: what it had asked for by then. */
  #sealed: Set<Intent | undefined> | undefined;
  #asked = 0;
  /** What counts towards the attempt's limits: all that is checked and not dropped. */
  #heldJobs = 0;
  #heldCharacters = 0;
  readonly #rules: FollowUpRules;
  readonly #parent: Parent;

  constructor(rules: FollowUpRules, parent: Parent) {
    this.#rules = rules;
    this.#parent = parent;
  }

  /** What has left the attempt's scope, in order. */
  get collected(): FollowUp[] | undefined {
    return this.#collected?.filter(({ isDropped, intent }) => !isDropped && (this.#sealed?.has(intent) ?? true));
  }

  onEnqueue(intent: Intent): void {
    this.of(intent);
  }

  collect(intent: Intent): void {
    this.#collected ??= [];
    this.#collected.push(this.of(intent));
  }

  /** The checked job behind an intent. */
  of(intent: Intent): FollowUp {
    this.#checked ??= new Map();
    const known = this.#checked.get(intent);
    if (known) return known;
    const followUp = this.#ofBatches?.get(intent.task) ?? this.hold(this.#check(intent));
    followUp.intent = intent;
    this.#checked.set(intent, followUp);
    return followUp;
  }

  /** Each job is an intent of its own, so that policies judge it like any other. If one is refused, none leaves. */
  enqueueBatch(scope: Scope, members: readonly FollowUpRequest[], options: { onEnd?: FollowUpRequest }): string {
    if (!Array.isArray(members)) throw invalid("jobs", "must be a list of jobs, such as [{name, data}]");
    if (members.length > MAX_REQUEST_JOBS) throw tooMany();
    const { onEnd, ...rest } = { ...options };
    const [unknown] = Object.keys(rest);
    if (unknown !== undefined) throw invalid(unknown.slice(0, 100), "is not an option of a batch; there is only onEnd");
    const { id, jobs } = checkBatch(this.#rules, this.#parent, members, onEnd);
    const held: FollowUp[] = [];
    this.#ofBatches ??= new Map();
    try {
      for (const [index, job] of jobs.entries()) {
        const { name, data, ...given } = members[index] ?? onEnd;
        const task = jobTask<unknown>(name);
        const followUp = this.hold(job);
        held.push(followUp);
        this.#ofBatches.set(task, followUp);
        scope.enqueueWith({ ...given, batch: Object.freeze({ ...job.batch }) }, task, data);
      }
    } catch (error) {
      for (const followUp of held) this.#release(followUp);
      throw error;
    }
    return id;
  }

  /** Counts a checked job towards the attempt's limits. */
  hold(job: NewJob): FollowUp {
    const characters = charactersOf(job);
    if (this.#heldJobs >= MAX_REQUEST_JOBS || this.#heldCharacters + characters > MAX_REQUEST_BYTES) throw tooMany();
    this.#heldJobs++;
    this.#heldCharacters += characters;
    return { job, intent: undefined, order: ++this.#asked, isDropped: false };
  }

  /** Puts these behind all that has been asked for so far. */
  moveToBack(followUps: readonly FollowUp[]): void {
    for (const followUp of followUps) followUp.order = ++this.#asked;
  }

  /** These will not leave, and no longer count towards the limits. */
  drop(intents: readonly Intent[]): void {
    if (this.#sealed) return;
    for (const intent of intents) this.#release(this.of(intent));
  }

  /** Only these intents can leave now, and whatever the handler does next cannot drop them. */
  seal(intents: readonly Intent[]): void {
    this.#sealed = new Set(intents);
  }

  #release(followUp: FollowUp): void {
    if (followUp.isDropped) return;
    followUp.isDropped = true;
    this.#heldJobs--;
    this.#heldCharacters -= charactersOf(followUp.job);
  }

  #check({ name: label, task, args, options }: Intent): NewJob {
    const reference = jobOf(task);
    const name = reference?.name ?? this.#rules.nameOf(task);
    if (name === undefined) {
      const advice = 'export it from the handlers, or use jobTask("name", { queue })';
      const message = `${label} is not a job, and a function cannot cross threads: ${advice}`;
      throw markFinal(new MillraceError("invalid", message));
    }
    if (args.length > 1) {
      const message = `a job takes one argument, its data, but ${name} got ${args.length}`;
      throw markFinal(new MillraceError("invalid", message));
    }
    const { queue = reference?.queue ?? this.#parent.source, ...rest } = options;
    return checkFollowUp(this.#rules, this.#parent, queue, { ...rest, name, data: args[0] });
  }
}

function charactersOf({ dataJson, meta }: NewJob): number {
  return dataJson.length + metaBytes(meta);
}
