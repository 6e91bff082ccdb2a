// What the conformance suite cannot see or reach: the rows that are left, lanes that are longer than its model's, and the
// steps in which a change of limits is made.
import assert from "node:assert/strict";
import process from "node:process";
import { test } from "node:test";
import * as fc from "fast-check";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { rateWindowMs } from "../../src/model/queue.ts";
import { BATCH_KEPT_MS } from "../../src/store/admission.ts";
import { STEP_BOUNDS } from "../../src/store/rules.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { completed, failed, idsOf, job, jsonOf, MIB, queueWith, released, retry } from "./conformance/kit.ts";
import { newPath, tiedRows, withStores } from "./sqlite-support.ts";

const many = (count, fields) => Array.from({ length: count }, (_, index) => job(fields(index)));
const all = (leases, outcome) => leases.map((lease) => ({ lease, outcome }));
const rateLimit = (max) => ({ max, perSeconds: 1 });
const WINDOW_MS = rateWindowMs(rateLimit(1));
const KEYS = ["a", "b", "c"];

const someLimits = fc.constantFrom(
  {},
  { maxActive: 1 },
  { maxActive: 3 },
  { maxActive: 45 },
  { rateLimit: rateLimit(40) },
  { maxActive: 6, rateLimit: rateLimit(10) },
);
const someJobs = fc.record({
  count: fc.constantFrom(1, 2, 50, 90),
  key: fc.constantFrom(...KEYS),
  priority: fc.nat(2),
});
const someStep = fc.oneof(
  { weight: 2, arbitrary: fc.tuple(fc.constant("add"), someJobs) },
  { weight: 4, arbitrary: fc.tuple(fc.constant("claim"), fc.constantFrom(1, 3, 20, 70)) },
  {
    weight: 3,
    arbitrary: fc.tuple(
      fc.constant("settle"),
      fc.nat(50),
      fc.constantFrom(completed(), completed(), released, retry(0)),
    ),
  },
  fc.tuple(fc.constant("remove"), fc.array(fc.nat(99), { maxLength: 4 })),
  fc.tuple(fc.constant("limit"), someLimits),
  fc.tuple(fc.constant("wait"), fc.constantFrom(400, WINDOW_MS)),
);

/** Keeps each key's jobs in plain lists, and makes each step on the store too. */
class Lanes {
  waiting = [];
  active = [];
  claims = [];
  places = 0;

  constructor(clock, perKey) {
    Object.assign(this, { clock, perKey });
  }

  get queue() {
    return queueWith({ perKey: this.perKey });
  }

  async add(kit, { count, key, priority }) {
    const ids = await kit.add(...Array(count).fill({ key, priority: priority || undefined }));
    for (const id of ids) this.waiting.push({ id, key, priority, place: this.places++ });
  }

  async claim(kit, count) {
    const letIn = KEYS.flatMap((key) => this.#split(key).letIn).length;
    const leases = await kit.claim(count, this.queue);
    assert.equal(leases.length, Math.min(count, letIn));
    for (const lease of leases) {
      const firsts = KEYS.flatMap((key) => this.#split(key).letIn.slice(0, 1));
      const taken = firsts.find(({ id }) => id === lease.id);
      assert.equal(taken?.priority, Math.min(...firsts.map(({ priority }) => priority)));
      const claim = { key: taken.key, atMs: this.clock.nowMs() };
      this.waiting.splice(this.waiting.indexOf(taken), 1);
      this.active.push({ ...taken, lease, claim });
      if (this.perKey.rateLimit) this.claims.push(claim);
    }
  }

  async settle(kit, count, outcome) {
    const ended = this.active.splice(0, count);
    await kit.jobs.settle(
      this.queue,
      all(
        ended.map(({ lease }) => lease),
        outcome,
      ),
    );
    if (outcome === released) this.claims = this.claims.filter((claim) => !ended.some((each) => each.claim === claim));
    if (outcome.kind === "completed") return;
    // Jobs that are retried in one millisecond keep the order in which they were added.
    for (const each of ended.sort((a, b) => Number.parseInt(a.id, 10) - Number.parseInt(b.id, 10))) {
      this.waiting.push({ ...each, place: outcome === released ? each.place : this.places++ });
    }
  }

  async remove(kit, indexes) {
    const ids = indexes.flatMap((index) => idsOf(this.waiting.splice(index, 1)));
    assert.equal(await kit.jobs.remove("q", ids), ids.length);
  }

  limit(_kit, perKey) {
    this.perKey = perKey;
    if (!perKey.rateLimit) this.claims = [];
  }

  wait(_kit, ms) {
    return this.clock.advance(ms / 1000);
  }

  async compare(kit) {
    const parts = KEYS.map((key) => ({ key, ...this.#split(key) }));
    for (const { key, letIn, held } of parts) {
      const listed = await kit.listAll({ key, state: "waiting" }, 70);
      const expected = [...letIn.map(({ id }) => [id, null]), ...held.map(({ id }) => [id, "key"])];
      assert.deepEqual(
        listed.map(({ id, blockedBy }) => [id, blockedBy]),
        expected,
      );
    }
    const { startable, heldByKeys = 0 } = await kit.observe(this.queue);
    const count = (part) => parts.flatMap((each) => each[part]).length;
    assert.deepEqual([startable, heldByKeys], [count("letIn"), count("held")]);
    const busy = parts.map(({ key, letIn, held }) => {
      const active = this.active.filter((each) => each.key === key).length;
      return { key, queue: "q", waiting: letIn.length + held.length, held: held.length, active };
    });
    const busiest = await kit.jobs.busiestKeys("q", 9);
    assert.deepEqual(
      busiest.sort((a, b) => a.key.localeCompare(b.key)),
      busy.filter(({ waiting, active }) => waiting + active > 0),
    );
  }

  #split(key) {
    const { maxActive = Number.POSITIVE_INFINITY, rateLimit = { max: Number.POSITIVE_INFINITY } } = this.perKey;
    const own = (list) => list.filter((each) => each.key === key);
    const recent = own(this.claims).filter(({ atMs }) => atMs > this.clock.nowMs() - WINDOW_MS);
    const room = Math.max(0, Math.min(maxActive - own(this.active).length, rateLimit.max - recent.length));
    const jobs = own(this.waiting).sort((a, b) => a.priority - b.priority || a.place - b.place);
    return { letIn: jobs.slice(0, room), held: jobs.slice(room) };
  }
}

/** Calls `maintain` often enough for its work to be done, although a slow machine cuts each step short. */
async function maintained(kit, queue) {
  for (let step = 0; step < 10; step++) await kit.jobs.maintain([queue]);
}

test("keeps long lanes in order through any history and change of limits, and leaves no row behind", async () => {
  // Each step is made by one of two connections, so a key is sometimes in memory and sometimes read afresh.
  const history = fc.array(fc.tuple(someStep, fc.constantFrom(0, 0, 0, 0, 1)), {
    minLength: 15,
    maxLength: 30,
    size: "max",
  });
  const property = fc.asyncProperty(someLimits, history, (perKey, steps) =>
    withStores(async (open) => {
      const [path, clock] = [newPath(), new VirtualClock()];
      const kits = [await open(path, { clock }), await open(path, { clock })];
      const lanes = new Lanes(clock, perKey);
      await maintained(kits[0], lanes.queue);
      for (const [[name, ...values], who] of steps) {
        await lanes[name](kits[who], ...values);
        await clock.advance(0.002);
        await maintained(kits[who], lanes.queue);
        await lanes.compare(kits[0]);
      }
      await lanes.settle(kits[0], lanes.active.length, completed());
      await kits[0].jobs.remove("q", idsOf(lanes.waiting));
      await lanes.wait(kits[0], WINDOW_MS);
      await maintained(kits[0], lanes.queue);
      assert.deepEqual(tiedRows(path), {});
    })(),
  );
  const { MODEL_SEED = 1, MODEL_RUNS = 12 } = process.env;
  await fc.assert(property, { seed: Number(MODEL_SEED), numRuns: Number(MODEL_RUNS) });
});

test(
  "leaves no row of a finished sequence or debounce key, and none of a batch after its time",
  withStores(async (open) => {
    const [path, clock] = [newPath(), new VirtualClock()];
    const { add, claim, jobs } = await open(path, { clock });
    const batch = toNewBatch(
      "q",
      many(3, () => ({ sequence: "s", key: "k" })),
      job(),
    );
    await jobs.add(batch.jobs);
    await add({ debounce: { key: "d", seconds: 1 } }, { id: "removed", sequence: "s", delaySeconds: 5 });
    await jobs.remove("q", ["removed"]);
    await clock.advance(1);
    for (const outcome of [completed(), failed(), completed(), completed()])
      await jobs.settle(queueWith(), all(await claim(9), outcome));
    assert.deepEqual(tiedRows(path), { batches: 1 });
    await clock.advance(BATCH_KEPT_MS / 1000 - 1);
    await jobs.maintain([]);
    assert.equal((await jobs.batch("q", batch.id)).completed, 2);
    await clock.advance(1);
    assert.equal(await jobs.batch("q", batch.id), undefined);
    await jobs.maintain([]);
    assert.deepEqual(tiedRows(path), {});
  }),
);

for (const [spread, keyOf] of [
  ["one key", () => "k"],
  ["many keys", (index) => `k${index % 2500}`],
]) {
  test(
    `follows a change of limits in bounded steps with ${spread}, and no claim passes the new ones meanwhile`,
    withStores(async (open) => {
      const { jobs, observe } = await open(":memory:");
      const added = many(7500, (index) => ({ key: keyOf(index) }));
      const keys = new Set(added.map(({ key }) => key)).size;
      const [capped, free] = [queueWith({ perKey: { maxActive: 1 } }), queueWith()];
      const held = async () => (await observe()).heldByKeys ?? 0;
      await jobs.add(added);
      await jobs.maintain([capped]);
      assert.ok((await held()) > 0 && (await held()) <= STEP_BOUNDS.jobs + 1);
      let claimed = 0;
      for (let againInMs = 0; againInMs === 0; ) {
        const claim = await jobs.claim(capped, 10_000);
        claimed += claim.jobs.length;
        againInMs = claim.againInMs;
      }
      assert.deepEqual([claimed, await held()], [keys, 7500 - keys]);
      assert.equal((await jobs.claim(free, 0)).againInMs, 0);
      assert.equal(await held(), 7500 - keys);
      await jobs.maintain([free]);
      assert.ok((await held()) >= 7500 - keys - STEP_BOUNDS.jobs - 1);
      while ((await held()) > 0) await jobs.maintain([free]);
      assert.equal((await observe()).startable, 7500 - keys);
    }),
  );
}

test(
  "counts the jobs that are running already against a new maxActive, also of a key with none waiting",
  withStores(async (open) => {
    const { add, claim, jobs } = await open(":memory:");
    const capped = queueWith({ perKey: { maxActive: 2 } });
    const key = 'k"\0';
    await add({ key }, { key, meta: { a: "b" } });
    const running = await claim(9);
    await jobs.maintain([capped]);
    await add({ id: "next", key }, { key });
    assert.deepEqual(await claim(9, capped), []);
    await jobs.settle(capped, all(running.slice(1), completed()));
    assert.deepEqual(idsOf(await claim(9, capped)), ["next"]);
  }),
);

for (const perKey of [{}, { maxActive: 99 }]) {
  test(
    `orders the busiest keys by their exact counts, waiting or active, with the limits ${JSON.stringify(perKey)}`,
    withStores(async (open) => {
      const { claim, jobs } = await open(":memory:");
      const addTo = (key, count) => jobs.add(many(count, () => ({ key })));
      const busiest = async (limit) => (await jobs.busiestKeys("q", limit)).map(({ key }) => key);
      await addTo("running", 66);
      await claim(66, queueWith({ perKey }));
      for (const count of [64, 67, 1, 65]) await addTo(`${count}`, count);
      assert.deepEqual(await busiest(2), ["67", "running"]);
      assert.deepEqual(await busiest(9), ["67", "running", "65", "64", "1"]);
    }),
  );
}

test(
  "tells a watcher when a settlement leaves only its window between a key and its next job",
  withStores(async (open) => {
    const { add, jobs, settle } = await open(":memory:", { clock: new VirtualClock() });
    const queue = queueWith({ perKey: { maxActive: 1, rateLimit: rateLimit(1) } });
    await add({ key: "k" }, { key: "k" });
    const claim = await jobs.claim(queue, 9);
    assert.equal(claim.againInMs, undefined);
    const heard = new Promise((resolve) => jobs.watch(["q"], resolve));
    await settle(claim.jobs[0], completed(), queue);
    assert.deepEqual(await heard, { source: "q", kind: "jobs" });
    assert.deepEqual(await jobs.claim(queue, 9), { jobs: [], againInMs: WINDOW_MS });
  }),
);

test(
  "leaves their turns to the keys whose jobs do not fit in a claim",
  withStores(async (open) => {
    const { add, claim } = await open(":memory:");
    const ids = ["a1", "b1", "c1", "a2", "b2", "c2"];
    await add(...ids.map((id) => ({ id, key: id[0], dataJson: jsonOf(0.9 * MIB) })));
    assert.deepEqual([idsOf(await claim(9)), idsOf(await claim(9))], [ids.slice(0, 4), ids.slice(4)]);
  }),
);

test(
  "lets no follow-up replace or update a job that is settled in the same call",
  withStores(async (open) => {
    const { add, claim, jobs, expectJob, expectCounts } = await open(":memory:");
    const edit = (dataJson) => ({ dataJson, debounce: { key: "doc", seconds: 0 } });
    const [, , debounced] = await add({ id: "a", dataJson: "1" }, { id: "b", dataJson: "1" }, edit("1"));
    const [first, ...others] = await claim(3);
    const followUps = [...["a", "b"].map((id) => ({ id, ifExists: "replace", dataJson: "2" })), edit("2")].map(job);
    await jobs.settle(queueWith(), [{ lease: first, outcome: completed("1", followUps) }, ...all(others, retry(0))]);
    for (const id of ["a", "b", debounced]) await expectJob(id, { data: 1 });
    await expectCounts({ completed: 1, waiting: 2, delayed: 1 });
  }),
);

test(
  "recovers the tied jobs of an earlier manager in their order, and frees their keys",
  withStores(async (open) => {
    const path = newPath();
    const queue = queueWith({ perKey: { maxActive: 1 } });
    const first = await open(path);
    await first.add(
      "plain",
      { id: "k1", key: "k" },
      { id: "k2", key: "k" },
      { id: "s1", sequence: "s" },
      { sequence: "s" },
    );
    await first.claim(9, queue);
    await first.store.close();
    const second = await open(path);
    await second.store.admitManager();
    const claimed = await second.claim(9, queue);
    assert.deepEqual(claimed.map(({ id, stalls }) => `${id} ${stalls}`).sort(), ["k1 1", "plain 1", "s1 1"]);
  }),
);

test(
  "takes runAt as a time on the clock as it stands, after a jump",
  withStores(async (open) => {
    const clock = new VirtualClock();
    const { add, jobs, expectJob } = await open(newPath(), { clock });
    await add({ source: "other" });
    clock.jump(86_400);
    const runAtMs = clock.nowMs() + 30_000;
    await add({ id: "a", runAtMs });
    await expectJob("a", { readyAt: new Date(runAtMs).toISOString() });
    assert.deepEqual(await jobs.claim(queueWith(), 1), { jobs: [], againInMs: 30_000 });
  }),
);

test(
  "counts a delayed tied job as upcoming and then as demand, before anything takes it in",
  withStores(async (open) => {
    const clock = new VirtualClock();
    const [mixed, plain] = [await open(":memory:", { clock }), await open(":memory:", { clock })];
    const delays = [2, 2, 9, 30];
    await mixed.add(...delays.map((delaySeconds, index) => ({ delaySeconds, key: index % 2 ? "k" : undefined })));
    await plain.add(...delays.map((delaySeconds) => ({ delaySeconds })));
    for (const seconds of [0, 5, 30]) {
      await clock.advance(seconds);
      // A tied job is an arrival only once it has been let in.
      assert.deepEqual({ ...(await mixed.observe()), arrivals: 0 }, { ...(await plain.observe()), arrivals: 0 });
    }
    await mixed.jobs.maintain([queueWith()]);
    assert.deepEqual(await mixed.observe(), await plain.observe());
  }),
);
