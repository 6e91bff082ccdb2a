// What becomes of keys, sequences and batches when BullMQ's own Queue and Worker, which know nothing of them, move their jobs.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import * as fc from "fast-check";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { queueConfig, until } from "../support/basics.ts";
import { completed, drain, failed, leftovers, newJob, REDIS, VERSIONS, withStore } from "./redis-support.ts";

const q = queueConfig("q", { jobs: { leaseSeconds: 600, perKey: { maxActive: 1 } } });
const idsOf = (leases) => leases.map(({ id }) => id);
const withIds = (ids, fields) => [...ids].map((id) => newJob({ id, ...fields }));

for (const [version, { Queue, Worker }] of VERSIONS) {
  /** `theirs()` has a Worker take the next job, and `loseEvents()` hides what was done from all but the slow sweep. */
  const withBullMQ = (body) =>
    withStore(async (context) => {
      const { jobs, keep, options, server, prefix } = context;
      const queue = keep(new Queue("q", options));
      const worker = keep(new Worker("q", null, { ...options, lockDuration: 600_000, removeOnComplete: { count: 0 } }));
      await Promise.all([queue.waitUntilReady(), worker.waitUntilReady(), jobs.maintain([q])]);
      await body({
        ...context,
        queue,
        theirs: () => worker.getNextJob("token", { block: false }),
        claim: async () => (await jobs.claim(q, 99)).jobs,
        loseEvents: () => server.call("XTRIM", `${prefix}:q:events`, "MAXLEN", 0),
      });
    });

  describe(`tied jobs beside BullMQ ${version}`, REDIS, () => {
    const it = (name, body) => test(name, withBullMQ(body));

    it("its tools see them, and its producer's backlog takes one turn among the keys", async (context) => {
      const { jobs, queue } = context;
      await queue.addBulk(Array.from({ length: 500 }, () => ({ name: "theirs", data: {} })));
      await jobs.add([...withIds("ab", { key: "k", dataJson: '{"n":1}' }), ...withIds("c", { key: "l" })]);
      const seen = await queue.getJob("b");
      assert.deepEqual([seen.data, await seen.getState()], [{ n: 1 }, "waiting-children"]);
      assert.deepEqual(idsOf(await queue.getJobs(["waiting-children"])).sort(), ["a", "b", "c"]);
      const leases = (await jobs.claim(q, 3)).jobs;
      assert.deepEqual(idsOf(leases).sort(), ["1", "a", "c"]);
      await jobs.settle(q, [completed(leases[idsOf(leases).indexOf("a")], 7)]);
      assert.deepEqual([(await queue.getJob("a")).returnvalue, await queue.getJobState("a")], [7, "completed"]);
    });

    it("keyed jobs are kept through its pause, and its own limit binds them", async ({ jobs, queue, claim }) => {
      await queue.pause();
      await jobs.add([..."abc"].map((id) => newJob({ id, key: id })));
      assert.deepEqual(await claim(), []);
      await queue.setGlobalConcurrency(2);
      await queue.resume();
      assert.deepEqual(idsOf(await claim()), ["a", "b"]);
    });

    it("a running Worker takes a sequence in order, and its batch ends once", async ({ jobs, keep, options }) => {
      const ran = [];
      const batch = toNewBatch("q", withIds("abc", { sequence: "s" }), newJob());
      await jobs.add(batch.jobs);
      const processor = async ({ id }) => {
        ran.push(id);
        if (id === "b") throw new Error("boom");
      };
      keep(new Worker("q", processor, { ...options, concurrency: 5, removeOnComplete: { count: 0 } }));
      await until(() => jobs.maintain([q]).then(() => ran.length === 4));
      const { completed, failed } = await jobs.batch("q", batch.id);
      assert.deepEqual([ran, completed, failed], [["a", "b", "c", batch.id], 2, 1]);
    });

    it("an older host's work is noticed, although it marks its own events as read", async (context) => {
      const { jobs, theirs, claim, server, prefix } = context;
      await jobs.add(withIds("ab", { sequence: "s" }));
      await (await theirs()).moveToCompleted(1, "token", false);
      const [[lastId]] = await server.call("XREVRANGE", `${prefix}:q:events`, "+", "-", "COUNT", 1);
      await server.call("HSET", `${prefix}:~millrace:source/q`, "cursor", lastId);
      assert.deepEqual(idsOf(await claim()), ["b"]);
    });

    it("a job whose hash was evicted is dropped from its key's line", async (context) => {
      await context.jobs.add(withIds("ab", { key: "k" }));
      await context.server.call("DEL", `${context.prefix}:q:a`);
      assert.deepEqual(idsOf(await drain(context.jobs, q)), ["b"]);
      await context.jobs.maintain([q]);
      assert.deepEqual(await leftovers(context), []);
    });

    for (const areEventsLost of [false, true]) {
      /** `notice()` leaves it to the next claim, or with no events to maintenance. */
      const either = (name, body) =>
        it(`${name}, with events ${areEventsLost ? "lost" : "read"}`, async (context) => {
          const notice = () => areEventsLost && context.loseEvents().then(() => context.jobs.maintain([q]));
          await body({ ...context, notice });
          await drain(context.jobs, q);
          await context.jobs.maintain([q]);
          assert.deepEqual(await leftovers(context), []);
        });

      either("a keyed job that is promoted still obeys its cap", async ({ jobs, queue, claim, loseEvents }) => {
        await jobs.add([newJob({ id: "a", key: "k" }), ...withIds("b", { key: "k", delaySeconds: 600 })]);
        const [a] = await claim();
        await (await queue.getJob("b")).promote();
        await queue.add("plain", {});
        if (areEventsLost) await loseEvents();
        assert.deepEqual(
          (await claim()).map(({ name }) => name),
          ["plain"],
        );
        assert.equal((await jobs.get("q", "b")).blockedBy, "key");
        await jobs.settle(q, [completed(a)]);
        assert.deepEqual(idsOf(await drain(jobs, q)), ["b"]);
      });

      either("a keyed job counts against the cap while a Worker runs it", async (context) => {
        const { jobs, queue, theirs, claim, notice } = context;
        await jobs.add(withIds("a", { key: "k", delaySeconds: 600 }));
        await (await queue.getJob("a")).promote();
        const running = await theirs();
        await jobs.add(withIds("b", { key: "k" }));
        await notice();
        assert.deepEqual(await claim(), []);
        await running.moveToCompleted(1, "token", false);
        await notice();
        assert.deepEqual(idsOf(await drain(jobs, q)), ["b"]);
      });

      either("a key has room again when its stalled job is removed", async (context) => {
        const { jobs, queue, claim, notice, server, prefix } = context;
        await jobs.add(withIds("ab", { key: "k" }));
        await claim();
        await server.call("DEL", `${prefix}:q:a:lock`);
        await queue.remove("a");
        await notice();
        assert.deepEqual(idsOf(await drain(jobs, q)), ["b"]);
      });

      either("removed jobs hold up no key, sequence or batch", async ({ jobs, queue, notice }) => {
        const members = [...withIds("abc", { key: "k" }), ...withIds("xyz", { sequence: "s" })];
        const batch = toNewBatch("q", members, newJob());
        await jobs.add(batch.jobs);
        for (const id of "abyx") await queue.remove(id);
        await notice();
        const leases = await drain(jobs, q);
        assert.deepEqual(idsOf(leases.slice(0, -1)).sort(), ["c", "z"]);
        assert.deepEqual(leases.at(-1).batch, { id: batch.id, total: 6, completed: 2, failed: 4 });
      });

      either("a retried job joins the back of its sequence, and its batch waits", async (context) => {
        const { jobs, queue, claim, loseEvents } = context;
        const batch = toNewBatch("q", withIds("abc", { sequence: "s" }), newJob());
        await jobs.add(batch.jobs);
        await jobs.settle(q, [failed((await claim())[0])]);
        await (await queue.getJob("a")).retry();
        if (areEventsLost) await loseEvents();
        const leases = await drain(jobs, q);
        assert.deepEqual(idsOf(leases), ["b", "c", "a", batch.id]);
        assert.deepEqual(leases.at(-1).batch, { id: batch.id, total: 3, completed: 3, failed: 0 });
        await (await queue.getJob("b")).retry("completed");
        assert.deepEqual(idsOf(await drain(jobs, q)), ["b"]);
      });
    }

    for (const [name, clear] of Object.entries({
      drain: (queue) => queue.drain(true),
      clean: (queue) => queue.clean(-60_000, 0, "wait").then(() => queue.clean(-60_000, 0, "delayed")),
      obliterate: (queue) => queue.obliterate(),
    })) {
      it(`${name} takes only the jobs in BullMQ's own line, and the rest go on`, async (context) => {
        const { jobs, queue } = context;
        const members = [
          ...withIds("ab", { sequence: "s" }),
          ...withIds("c", { key: "k" }),
          ...withIds("d", { key: "k", delaySeconds: 600 }),
        ];
        const batch = toNewBatch("q", members, newJob());
        await jobs.add(batch.jobs);
        await clear(queue);
        await jobs.maintain([q]);
        const leases = await drain(jobs, q);
        assert.deepEqual(idsOf(leases.slice(0, -1)).sort(), ["b", "c"]);
        assert.deepEqual(leases.at(-1).batch, { id: batch.id, total: 4, completed: 2, failed: 2 });
        await jobs.maintain([q]);
        assert.deepEqual(await leftovers(context), []);
      });
    }

    test("whatever it does, every job ends, a batch ends once, and nothing is left", () => {
      const member = fc.record({
        key: fc.constantFrom(undefined, "k", "l"),
        sequence: fc.constantFrom(undefined, "s", "t"),
        priority: fc.constantFrom(undefined, 1),
        delaySeconds: fc.constantFrom(0, 0, 600),
      });
      const step = fc.tuple(fc.constantFrom(...Object.keys(STEPS)), fc.nat(5));
      const steps = fc.array(step, { minLength: 10, maxLength: 40, size: "max" });
      const property = fc.asyncProperty(fc.array(member, { minLength: 6, maxLength: 6 }), steps, (...values) =>
        withBullMQ((context) => runHistory(context, ...values))(),
      );
      return fc.assert(property, { seed: version, numRuns: 20 });
    });
  });
}

/** BullMQ refuses many of these in the state that the job is in, which is fine. */
const tryTo = (promise) => promise?.catch(() => {});
const STEPS = {
  claim: async ({ jobs, ours }) => ours.push(...(await jobs.claim(q, 2)).jobs),
  complete: ({ jobs, ours }) => ours.length > 0 && jobs.settle(q, [completed(ours.shift())]),
  fail: ({ jobs, ours }) => ours.length > 0 && jobs.settle(q, [failed(ours.shift())]),
  maintain: ({ jobs }) => jobs.maintain([q]),
  retry: ({ jobs }, id) => jobs.retry("q", [id]),
  cancel: ({ jobs }, id) => jobs.cancel("q", id),
  loseLock: ({ server, prefix, ours }) => ours.length > 0 && server.call("DEL", `${prefix}:q:${ours.shift().id}:lock`),
  loseEvents: ({ loseEvents }) => loseEvents(),
  theyTake: async ({ theirs, running }) => running.push(...[await theirs()].filter(Boolean)),
  theyComplete: ({ running }) => tryTo(running.shift()?.moveToCompleted(1, "token", false)),
  theyFail: ({ running }) => tryTo(running.shift()?.moveToFailed(new Error("boom"), "token", false)),
  theyDelay: ({ running }) => tryTo(running.shift()?.moveToDelayed(Date.now() + 600_000, "token")),
  theyRetry: ({ queue }) => queue.retryJobs(),
  theyPromote: ({ queue }) => queue.promoteJobs(),
  theyRemove: ({ queue }, id) => tryTo(queue.remove(id)),
};

async function runHistory(context, members, steps) {
  const { jobs, queue } = context;
  const newJobs = members.map((fields, index) => newJob({ id: `m${index}`, ...fields }));
  const batch = toNewBatch("q", newJobs, newJob({ source: "ends" }));
  const state = { ...context, ours: [], running: [] };
  await jobs.add(batch.jobs);
  for (const [name, index] of steps) await STEPS[name](state, `m${index}`);
  while (state.ours.length > 0) await STEPS.complete(state);
  while (state.running.length > 0) await STEPS.theyComplete(state);
  for (const _ of [...members, "one more"]) {
    await queue.promoteJobs();
    await jobs.maintain([q]);
    await drain(jobs, q);
  }
  const ends = queueConfig("ends");
  const [end, ...none] = await drain(jobs, ends);
  assert.deepEqual([end.batch.completed + end.batch.failed, none], [members.length, []]);
  await jobs.maintain([q, ends]);
  assert.deepEqual([await jobs.unfinished(), await leftovers(context)], [[], []]);
}
