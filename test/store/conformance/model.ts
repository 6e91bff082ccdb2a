import assert from "node:assert/strict";
import process from "node:process";
import * as fc from "fast-check";
import { toNewBatch } from "../../../src/model/enqueue/new-batch.ts";
import {
  completed,
  createKit,
  deferred,
  failed,
  LONG_MS,
  NO_JOBS,
  passed,
  queueWith,
  released,
  retry,
  stalled,
  job as toJob,
} from "./kit.ts";

const OUTCOMES = [
  completed(),
  failed(),
  retry(0),
  retry(LONG_MS),
  deferred(0),
  deferred(LONG_MS),
  released,
  stalled,
  passed(0),
  passed(LONG_MS),
  failed("no handler", "unrun"),
];
const MAX_STALLS = 1;
const UNLIMITED = Number.POSITIVE_INFINITY;
const id = fc.constantFrom(..."abcdefgh");
const options = {
  priority: fc.constantFrom(undefined, undefined, 1, 2),
  delaySeconds: fc.constantFrom(0, 0, 0, LONG_MS / 1000),
  dedupeSeconds: fc.constantFrom(0, 3600),
};
const key = fc.constantFrom(undefined, "k", "k", "l", "m");
const plainJob = fc.record({ id, ...options });
const anyJob = fc.record({ id, ...options, key, sequence: fc.constantFrom(undefined, undefined, "s", "t") });
const debounce = fc.record({ key: fc.constantFrom("d", "e"), seconds: fc.constantFrom(0, 0, LONG_MS / 1000) });
const weighted = (weight, name, ...values) => ({ weight, arbitrary: fc.tuple(fc.constant(name), ...values) });
/** A number stands for one of the jobs that there are by then. */
const target = fc.oneof(id, fc.nat(20));
const plainSteps = (newJob) => [
  weighted(3, "add", fc.array(newJob, { maxLength: 3 })),
  weighted(4, "claim", fc.nat(3)),
  weighted(5, "settle", fc.nat(3), fc.constantFrom(...OUTCOMES)),
  ...["retry", "remove", "cancel", "promote"].map((name) => weighted(1, name, target)),
  weighted(1, "replace", newJob),
  weighted(1, "pause", fc.constantFrom(true, false, false)),
];
const anySteps = [
  ...plainSteps(anyJob),
  weighted(3, "settle", fc.nat(1), fc.constantFrom(completed(), failed())),
  weighted(2, "debounce", fc.record({ debounce, key, priority: options.priority })),
  weighted(1, "addBatch", fc.array(anyJob, { maxLength: 3 })),
];
/** Every window outlasts the test. */
const rateLimit = (max) => ({ max, perSeconds: LONG_MS / 1000 });
const perKey = fc.constantFrom(
  undefined,
  { maxActive: 1 },
  { maxActive: 2 },
  { rateLimit: rateLimit(2) },
  { maxActive: 1, rateLimit: rateLimit(3) },
);

const isUnfinished = (job) => job?.state === "queued" || job?.state === "active";
const isUnstarted = (job) => job?.state === "queued" && !job.hasStarted;
const byPlace = (a, b) => a.priority - b.priority || a.place - b.place;

/**
 * The rules of one source, at their plainest. Each step acts on the store as well, and compares the answers. A job that is
 * waiting or delayed is `queued` here, and `#shown` works out which.
 */
class Model {
  jobs = new Map();
  remembered = new Set();
  /** Newest first, stale ones included. */
  leases = [];
  batches = [];
  keyClaims = new Map();
  /** `{key, before, priority}`: that key must have a turn before the other has its next, while both stay at that priority. */
  turnsOwed = [];
  paused = false;
  places = 0;

  constructor(kit, rateMax, perKey) {
    this.kit = kit;
    this.rateRoom = rateMax;
    this.queue = queueWith({ maxStalls: MAX_STALLS, rateLimit: rateLimit(rateMax), ...(perKey && { perKey }) });
  }

  async add(jobs) {
    const { added } = await this.kit.jobs.add(jobs.map(toJob));
    const expected = jobs.map((job) => this.#insert(job));
    assert.deepEqual(added, expected);
  }

  async replace(job) {
    const old = this.jobs.get(job.id);
    if (isUnstarted(old) && !old.batch) {
      this.#delete(old);
      this.turnsOwed = this.turnsOwed.filter(({ key }) => key !== old.key);
    }
    await this.add([{ ...job, ifExists: "replace" }]);
  }

  async debounce(job) {
    const [id] = await this.kit.add(job);
    const line = `debounce ${job.debounce.key}`;
    const last = this.#sequence(line).at(-1);
    if (!isUnstarted(last)) return assert.ok(this.#insert({ ...job, id, line, delaySeconds: job.debounce.seconds }));
    assert.equal(id, last.id);
    if (last.isEarly) this.#lineUp(last, job.debounce.seconds);
  }

  async addBatch(members) {
    // A member's end may let its sequence's next job and the onEnd job go at once, in either order, hence the priority.
    const onEnd = toJob({ priority: 3 + this.batches.length });
    const { id, jobs } = toNewBatch(
      "q",
      members.map((job) => toJob(job)),
      onEnd,
    );
    await this.kit.jobs.add(jobs);
    const batch = { id, total: 0, completed: 0, failed: 0 };
    this.batches.push(batch);
    for (const job of members) if (this.#insert({ ...job, batch })) batch.total++;
    this.#insert({ id, priority: onEnd.priority, batch, isEnd: true });
  }

  async claim(count) {
    const claimed = await this.kit.claim(count, this.queue);
    assert.equal(claimed.length, Math.min(count, this.#startable()));
    for (const lease of claimed) {
      const job = this.jobs.get(lease.id);
      const firsts = this.#firsts();
      assert.equal(firsts.get(job.key)?.id, job.id, "a key's jobs start in order, and within its limits");
      assert.equal(job.priority, Math.min(...[...firsts.values()].map(({ priority }) => priority)));
      this.#takeTurn(job, firsts);
      assert.deepEqual(lease.batch, job.isEnd ? job.batch : undefined);
      Object.assign(job, { state: "active", attempts: job.attempts + 1, lease });
      this.#countClaim(job, 1);
      this.leases.unshift(lease);
    }
  }

  async settle(index, outcome) {
    const lease = this.leases[index];
    if (!lease) return;
    const job = this.jobs.get(lease.id);
    const isHeld = job?.lease === lease;
    assert.equal(await this.kit.settle(lease, outcome, this.queue), isHeld);
    if (!isHeld) return;
    job.lease = undefined;
    const isUnrun = outcome.kind === "released" || outcome.kind === "passed" || outcome.cause === "unrun";
    if (isUnrun) this.#countClaim(job, -1);
    else job.hasStarted = true;
    if (isUnrun || outcome.kind === "deferred" || outcome.kind === "stalled") job.attempts--;
    if (outcome.kind === "stalled") job.stalls = Math.min(job.stalls + 1, MAX_STALLS);
    if (outcome.kind === "completed" || outcome.kind === "failed") return this.#end(job, outcome.kind);
    if (job.cancelled) return this.#end(job, "failed");
    Object.assign(job, { state: "queued", isEarly: outcome.delayMs > 0 });
    if (outcome.kind === "retry" || outcome.kind === "deferred") job.place = this.places++;
  }

  async retry(target) {
    const { id, job } = this.#find(target);
    assert.equal(await this.kit.jobs.retry("q", [id]), Number(job?.state === "failed"));
    if (job?.state !== "failed") return;
    if (job.batch && !job.isEnd && isOpen(job.batch)) job.batch.failed--;
    Object.assign(job, { state: "queued", attempts: 0, stalls: 0, cancelled: false, hasStarted: false });
    job.joined = this.#lineUp(job, 0);
  }

  async remove(target) {
    const { id, job } = this.#find(target);
    const isRemoved = job !== undefined && job.state !== "active";
    if (isRemoved) this.#delete(job);
    assert.equal(await this.kit.jobs.remove("q", [id]), Number(isRemoved));
  }

  async cancel(target) {
    const { id, job } = this.#find(target);
    assert.equal(await this.kit.jobs.cancel("q", id), isUnfinished(job));
    if (job?.state === "active") job.cancelled = true;
    else if (job?.state === "queued") this.#end(job, "failed");
  }

  async promote(target) {
    const { id, job } = this.#find(target);
    const isPromoted = job?.state === "queued" && job.isEarly && !this.#blockerOf(job);
    assert.equal(await this.kit.jobs.promote("q", id), isPromoted);
    if (isPromoted) this.#lineUp(job, 0);
  }

  async pause(paused) {
    await this.kit.jobs.setPaused(["q"], paused);
    this.paused = paused;
  }

  async compare() {
    const letIn = this.#letIn();
    const jobs = [...this.jobs.values()].map((job) => {
      const state = this.#shown(job);
      const isHeld = state === "waiting" && !letIn.includes(job);
      return { ...job, state, blockedBy: isHeld ? "key" : this.#blockerOf(job) };
    });
    const counts = { ...NO_JOBS };
    for (const { state } of jobs) counts[state]++;
    const { sources, startable, oldestWaitsSeconds, heldByKeys = 0 } = await this.kit.observe(this.queue);
    assert.deepEqual(sources.q, { paused: this.paused, jobs: counts });
    assert.deepEqual([startable, heldByKeys], [this.#startable(), this.paused ? 0 : counts.waiting - letIn.length]);
    assert.equal(oldestWaitsSeconds.length, startable);
    const brief = (job) => [job.id, job.state, job.attempts, job.stalls, job.key, job.blockedBy].join(" ");
    assert.deepEqual((await this.kit.listAll({}, 5)).map(brief).sort(), jobs.map(brief).sort());

    const busy = jobs.filter(({ key, state }) => key && (state === "waiting" || state === "active"));
    const keys = await this.kit.jobs.busiestKeys("q", 9);
    const listed = keys.flatMap(({ key, waiting, active }) => Array(waiting + active).fill(key));
    assert.deepEqual(listed.sort(), busy.map(({ key }) => key).sort());
    assert.equal(keys.length, new Set(listed).size);
    for (const batch of this.batches) {
      const { id, total, completed, failed, endedAt } = await this.kit.jobs.batch("q", batch.id);
      assert.deepEqual([{ id, total, completed, failed }, endedAt === null], [batch, isOpen(batch)]);
    }
    this.#forgiveTurns(this.#firsts());
  }

  #insert({ id, priority = 0, delaySeconds, dedupeSeconds, sequence, line = sequence, key, batch, isEnd }) {
    if (this.jobs.has(id) || this.remembered.has(id)) return false;
    if (dedupeSeconds) this.remembered.add(id);
    const job = { id, priority, line, key, batch, isEnd, state: "queued", attempts: 0, stalls: 0 };
    job.joined = this.#lineUp(job, delaySeconds);
    this.jobs.set(id, job);
    return true;
  }

  #delete(job) {
    if (isUnfinished(job)) this.#end(job, "failed");
    if (!job.hasStarted) this.remembered.delete(job.id);
    this.jobs.delete(job.id);
  }

  #end(job, state) {
    const blocked = [...this.jobs.values()].filter((each) => this.#blockerOf(each));
    if (job.batch && !job.isEnd && isOpen(job.batch)) job.batch[state]++;
    job.state = state;
    for (const each of blocked) if (!this.#blockerOf(each)) each.place = this.places++;
  }

  #lineUp(job, delay) {
    job.isEarly = delay > 0;
    job.place = this.places++;
    return job.place;
  }

  #find(target) {
    const id = typeof target === "string" ? target : ([...this.jobs.keys()][target % this.jobs.size] ?? "a");
    return { id, job: this.jobs.get(id) };
  }

  #sequence(line) {
    const jobs = [...this.jobs.values()].filter((job) => job.line === line && isUnfinished(job));
    return jobs.sort((a, b) => a.joined - b.joined);
  }

  #blockerOf(job) {
    if (job.state !== "queued") return undefined;
    if (job.isEnd && isOpen(job.batch)) return "batch";
    if (job.line && this.#sequence(job.line)[0] !== job)
      return job.line.startsWith("debounce") ? "debounce" : "sequence";
  }

  #shown(job) {
    if (job.state !== "queued") return job.state;
    return job.isEarly || this.#blockerOf(job) ? "delayed" : "waiting";
  }

  #letIn() {
    const { maxActive = UNLIMITED, rateLimit = { max: UNLIMITED } } = this.queue.jobs.perKey ?? {};
    const jobs = [...this.jobs.values()];
    const waiting = jobs.filter((job) => this.#shown(job) === "waiting").sort(byPlace);
    return waiting.filter(({ key }, index) => {
      const active = jobs.filter((job) => job.key === key && job.state === "active").length;
      const ahead = waiting.slice(0, index).filter((job) => job.key === key).length;
      return !key || ahead < Math.min(maxActive - active, rateLimit.max - (this.keyClaims.get(key) ?? 0));
    });
  }

  #startable() {
    return this.paused ? 0 : Math.min(this.#letIn().length, this.rateRoom);
  }

  /** The job that each key would give next. */
  #firsts() {
    return new Map(
      this.#letIn()
        .reverse()
        .map((job) => [job.key, job]),
    );
  }

  #countClaim({ key }, claims) {
    this.rateRoom -= claims;
    this.keyClaims.set(key, (this.keyClaims.get(key) ?? 0) + claims);
  }

  #forgiveTurns(firsts) {
    this.turnsOwed = this.turnsOwed.filter(({ key, priority }) => firsts.get(key)?.priority === priority);
  }

  #takeTurn({ key, priority }, firsts) {
    this.#forgiveTurns(firsts);
    const skipped = this.turnsOwed.filter((turn) => turn.before === key && turn.priority === priority);
    assert.deepEqual(skipped, [], `key ${key} has had two turns while another had none`);
    this.turnsOwed = this.turnsOwed.filter((turn) => turn.key !== key);
    for (const other of firsts.keys()) if (other !== key) this.turnsOwed.push({ key: other, before: key, priority });
    this.#forgiveTurns(firsts);
  }
}

function isOpen({ total, completed, failed }) {
  return completed + failed < total;
}

export function modelBased(it) {
  for (const [jobs, steps, limits] of [
    ["plain jobs", plainSteps(plainJob), fc.constant(undefined)],
    ["keys, sequences and batches", anySteps, perKey],
  ]) {
    it(`answers any history of calls as the model does, with ${jobs}`, async ({ driver }) => {
      const histories = fc.array(fc.oneof(...steps), { minLength: 10, maxLength: 50, size: "max" });
      const history = fc.asyncProperty(histories, fc.constantFrom(4, 1000, 1000), limits, async (steps, ...limits) => {
        const kit = await createKit(driver);
        try {
          const model = new Model(kit, ...limits);
          await kit.jobs.maintain([model.queue]);
          for (const [name, ...values] of steps) {
            await model[name](...values);
            await model.compare();
            // Jobs that become ready in the same millisecond may come in either order.
            await kit.pass(2);
          }
        } finally {
          await kit.dispose();
        }
      });
      const { MODEL_SEED = 1, MODEL_RUNS = driver.modelRuns ?? 25 } = process.env;
      await fc.assert(history, { seed: Number(MODEL_SEED), numRuns: Number(MODEL_RUNS) });
    });
  }
}
