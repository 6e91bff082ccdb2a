import assert from "node:assert/strict";
import { once } from "node:events";
import { describe, test } from "node:test";
import * as fc from "fast-check";
import { decodeId, encodeId } from "../../src/store/redis/ids.ts";
import { queueConfig, until } from "../support/basics.ts";
import { claimMany, claimOne, completed, failed, newJob, REDIS, VERSIONS, withStore } from "./redis-support.ts";

const q = queueConfig("q");
const top = queueConfig("top");
const names = (claim) => claim.jobs.map((job) => job.name);

test("every id is stored in a form that BullMQ allows, and comes back as it was", () => {
  const id = fc.oneof(fc.string({ unit: "binary", minLength: 1 }), fc.stringMatching(/^(~|%|:|%3A|%25|\d|wait|-)+$/));
  const property = fc.property(id, (text) => {
    assert.equal(decodeId(encodeId(text)), text);
    assert.doesNotMatch(encodeId(text), /:|^-?\d+$|^wait$/);
  });
  return fc.assert(property, { seed: 1, numRuns: 2000 });
});

for (const [version, { FlowProducer, Queue, QueueEvents, Worker }] of VERSIONS) {
  describe(`redis, with a BullMQ ${version} producer`, REDIS, () => {
    const it = (name, body) =>
      test(
        name,
        withStore(async (context) => {
          const queue = context.keep(new Queue("q", context.options));
          await queue.waitUntilReady();
          await body({ ...context, queue });
        }),
      );

    it("jobs run by priority, and waitUntilFinished sees results and errors", async ({
      jobs,
      queue,
      keep,
      options,
    }) => {
      const events = keep(new QueueEvents("q", { ...options, lastEventId: "0" }));
      const low = await queue.add("low", { n: 1 }, { priority: 9 });
      await queue.add("high", {}, { priority: 1 });
      const plain = await queue.add("plain", { n: 3 });
      const claim = await jobs.claim(q, 5);
      assert.deepEqual(names(claim), ["plain", "high", "low"]);
      assert.deepEqual([claim.jobs[0].id, claim.jobs[0].dataJson], [plain.id, '{"n":3}']);
      const progress = once(events, "progress");
      const outcomes = Promise.allSettled([plain.waitUntilFinished(events), low.waitUntilFinished(events)]);
      await jobs.report(claim.jobs[0], { progressJson: "40" });
      await jobs.settle(q, [completed(claim.jobs[0], { ok: true }), failed(claim.jobs[2])]);
      const [first, second] = await outcomes;
      assert.deepEqual([first.value, second.reason.message, (await progress)[0].data], [{ ok: true }, "boom", 40]);
      const seen = await queue.getJob(low.id);
      assert.deepEqual([seen.attemptsMade, seen.stacktrace, await seen.getState()], [1, ["at boom"], "failed"]);
    });

    it("a job with no attempts gets one try, and a backoff rule sets the delay", async ({ jobs, queue }) => {
      await queue.add("once", {});
      await queue.add("none", {}, { attempts: 2 });
      await queue.add("fixed", {}, { attempts: 3, backoff: 700 });
      await queue.add("custom", {}, { attempts: 3, backoff: { type: "mine" } });
      await queue.add("doubling", {}, { attempts: 4, backoff: { type: "exponential", delay: 50 } });
      const claimed = (await jobs.claim(q, 5)).jobs;
      assert.deepEqual(
        claimed.map((job) => `${job.tries} ${job.retryDelayMs}`),
        ["1 0", "2 0", "3 700", "3 undefined", "4 50"],
      );
      await jobs.settle(q, [{ lease: claimed[4], outcome: { kind: "retry", error: { message: "x" }, delayMs: 5 } }]);
      const again = await claimOne(jobs, q);
      assert.deepEqual([again.attempt, again.retryDelayMs], [2, 100]);
    });

    it("a due job is promoted with no worker at all", async ({ jobs, queue }) => {
      await queue.add("soon", {}, { delay: 20 });
      await queue.add("late", {}, { delay: 3_600_000 });
      await until(() => jobs.maintain([q]).then(() => queue.getWaitingCount()));
      const claim = await jobs.claim(q, 5);
      assert.deepEqual(names(claim), ["soon"]);
      assert.ok(claim.againInMs > 3_000_000);
    });

    it("removal options are honoured", async ({ jobs, queue }) => {
      await queue.add("gone", {}, { removeOnFail: true });
      for (const name of ["a", "b", "c"]) await queue.add(name, {}, { removeOnComplete: { count: 2 } });
      const [gone, ...rest] = (await jobs.claim(q, 5)).jobs;
      await jobs.settle(q, [failed(gone), ...rest.map((job) => completed(job))]);
      assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 2, failed: 0 });
    });

    it("lifo and deduplication work as under a Worker", async ({ jobs, queue }) => {
      const add = (name) => queue.add(name, {}, { deduplication: { id: "same" } });
      await add("first");
      await add("dropped");
      await queue.add("urgent", {}, { lifo: true });
      const claim = await jobs.claim(q, 5);
      assert.deepEqual(names(claim), ["urgent", "first"]);
      await jobs.settle(q, [completed(claim.jobs[1])]);
      await add("again");
      assert.deepEqual(names(await jobs.claim(q, 5)), ["again"]);
    });

    it("a parent runs after its children, and is given their results", async ({ jobs, keep, options, prefix }) => {
      const children = ["a", "b"].map((name) => ({ name, queueName: "q", opts: { jobId: name } }));
      const flow = await keep(new FlowProducer(options)).add({ name: "sum", queueName: "top", children });
      assert.equal((await jobs.get("top", flow.job.id)).state, "delayed");
      const [a, b] = (await jobs.claim(q, 5)).jobs;
      await jobs.settle(q, [completed(a, 1)]);
      assert.deepEqual(names(await jobs.claim(top, 1)), []);
      await jobs.settle(q, [completed(b, 2)]);
      const [parent] = (await jobs.claim(top, 1)).jobs;
      assert.deepEqual(JSON.parse(parent.foreignJson).childResults, [`${prefix}:q:a`, "1", `${prefix}:q:b`, "2"]);
      assert.deepEqual(await jobs.settle(top, [completed(parent, 3)]), [true]);
      assert.equal((await jobs.get("top", flow.job.id)).result, 3);
    });

    it("a failed or cancelled child fails its parent, when the flow asks for that", async ({ jobs, keep, options }) => {
      const flows = keep(new FlowProducer(options));
      const child = (jobId) => ({ name: "child", queueName: "q", opts: { jobId, failParentOnFailure: true } });
      const first = await flows.add({ name: "parent", queueName: "q", children: [child("a")] });
      const second = await flows.add({ name: "parent", queueName: "q", children: [child("b")] });
      await jobs.settle(q, [failed(await claimOne(jobs, q))]);
      assert.equal(await jobs.cancel("q", "b"), true);
      const claim = await jobs.claim(q, 5);
      assert.deepEqual([names(claim), claim.failed.map(({ job }) => job.id)], [[], [second.job.id, first.job.id]]);
      for (const { job } of [first, second]) assert.match((await jobs.get("q", job.id)).error, /child .* failed/);
    });

    const flowOf = (context, children, parent = {}) =>
      context.keep(new FlowProducer(context.options)).add({
        name: "ship",
        queueName: "top",
        ...parent,
        children: children.map(([jobId, opts]) => ({ name: jobId, queueName: "q", opts: { jobId, ...opts } })),
      });

    it("pruning keeps a failed child for as long as its parent waits, and starts nothing", async (context) => {
      const { jobs } = context;
      const strict = queueConfig("q", { jobs: { keepFailed: { count: 0 } } });
      const { job: parent } = await flowOf(context, [["charge"]]);
      await jobs.add([newJob({ id: "other" })]);
      const failAll = async () =>
        jobs.settle(
          q,
          (await jobs.claim(q, 5)).jobs.map((job) => failed(job)),
        );
      await failAll();
      await jobs.maintain([strict, top]);
      assert.deepEqual([names(await jobs.claim(top, 1)), await jobs.get("q", "other")], [[], undefined]);
      assert.equal((await jobs.get("q", "charge")).state, "failed");

      await jobs.retry("q", ["charge"]);
      await jobs.settle(q, [completed(await claimOne(jobs, q))]);
      assert.equal((await claimOne(jobs, top)).id, parent.id);
    });

    it("more such children than one step reads do not stop other jobs from being pruned", async (context) => {
      const { jobs, queue } = context;
      await flowOf(
        context,
        Array.from({ length: 1001 }, (_, index) => [`child${index}`]),
      );
      await jobs.add([newJob({ id: "other" })]);
      for (const count of [1000, 2])
        await jobs.settle(
          q,
          (await claimMany(jobs, q, count)).map((job) => failed(job)),
        );
      for (const _step of [1, 2]) await jobs.maintain([queueConfig("q", { jobs: { keepFailed: { count: 0 } } })]);
      assert.deepEqual([await queue.getFailedCount(), await jobs.get("q", "other")], [1001, undefined]);
    });

    it("removing a parent removes its children, but not while one of them runs", async (context) => {
      const { jobs, queue } = context;
      const { job: parent } = await flowOf(context, [["a"], ["b"], ["c", { delay: 600_000 }]]);
      const running = await claimOne(jobs, q);
      assert.equal(await jobs.remove("top", [parent.id]), 0);
      await jobs.settle(q, [completed(running)]);
      assert.equal(await jobs.remove("top", [parent.id]), 1);
      assert.equal(await queue.getJobCountByTypes("wait", "delayed", "completed"), 0);
      assert.deepEqual(await jobs.claim(top, 1), { jobs: [] });
    });

    it("a parent that returns while a child is pending is retried, and at last reported failed", async (context) => {
      const { jobs } = context;
      const children = [
        ["a", { continueParentOnFailure: true }],
        ["b", { delay: 600_000 }],
      ];
      const { job: parent } = await flowOf(context, children, { opts: { attempts: 2 } });
      await jobs.settle(q, [failed(await claimOne(jobs, q))]);
      const complete = async () => jobs.settle(top, [completed(await claimOne(jobs, top), 1, [newJob()])]);
      const message = `Job ${parent.id} has pending dependencies. moveToFinished`;
      assert.deepEqual([await complete(), await complete()], [[true], [{ failed: { message } }]]);
      const { state, attempts } = await jobs.get("top", parent.id);
      assert.deepEqual([state, attempts, names(await jobs.claim(q, 1))], ["failed", 2, []]);
    });

    it("a claim counts the results of a parent's children among its bytes", async (context) => {
      const { jobs } = context;
      for (const id of ["a", "b"]) await flowOf(context, [[id]]);
      await jobs.settle(
        q,
        (await jobs.claim(q, 2)).jobs.map((job) => completed(job, "x".repeat(5000))),
      );
      const claim = await jobs.claim(top, 2, 8000);
      assert.deepEqual([claim.jobs.length, claim.againInMs], [1, 0]);
    });

    for (const [how, release] of Object.entries({
      completes: async (jobs) => jobs.settle(q, [completed(await claimOne(jobs, q))]),
      "is removed": (jobs) => jobs.remove("q", ["child"]),
      "is cancelled": (jobs) => jobs.cancel("q", "child"),
    })) {
      it(`a parent in a paused queue waits when its child ${how}, and runs on resuming`, async (context) => {
        const parents = context.keep(new Queue("top", context.options));
        await flowOf(context, [["child", { ignoreDependencyOnFailure: true }]]);
        await parents.pause();
        await parents.add("before", {});
        await release(context.jobs);
        await parents.add("after", {});
        assert.deepEqual(names(await context.jobs.claim(top, 5)), []);
        await parents.resume();
        assert.deepEqual(names(await context.jobs.claim(top, 5)), ["ship", "before", "after"]);
      });
    }

    for (const stamp of ["", "bullmq:6.9.0"]) {
      it(`no job is lost from a queue that millrace paused and that is stamped "${stamp}"`, async (context) => {
        const { jobs, queue, server, prefix } = context;
        await queue.add("given back", {});
        const meta = `${prefix}:q:meta`;
        await (stamp ? server.call("HSET", meta, "version", stamp) : server.call("HDEL", meta, "version"));
        const lease = await claimOne(jobs, q);
        await jobs.add([newJob({ name: "before" })]);
        await jobs.setPaused(["q"], true);
        await jobs.add([newJob({ name: "ours" })]);
        await jobs.settle(q, [{ lease, outcome: { kind: "released" } }]);
        await queue.add("theirs", {});
        await queue.resume();
        assert.deepEqual(names(await jobs.claim(q, 9)), ["given back", "before", "ours", "theirs"]);
      });
    }

    it("getWorkers lists a host for as long as it takes jobs from the queue", async ({ jobs, queue }) => {
      await queue.add("a", {});
      const unwatch = jobs.watch(["q"], () => {});
      await jobs.claim(q, 0);
      const [{ id }] = await until(async () => (await queue.getWorkers()).length === 1 && queue.getWorkers());
      unwatch();
      const unwatchAgain = jobs.watch(["q"], () => {});
      await jobs.observe([q]);
      assert.equal((await queue.getWorkers())[0].id, id);
      unwatchAgain();
      assert.ok(await until(async () => (await queue.getWorkers()).length === 0));
    });

    it("its failed job is retried and removed, and not a waiting one with the same id", async ({ jobs, queue }) => {
      const { id } = await queue.add("theirs", {});
      await jobs.settle(q, [failed(await claimOne(jobs, q))]);
      await jobs.add([newJob({ id, name: "ours", priority: 1 })]);
      assert.equal(await jobs.retry("q", [id]), 1);
      await jobs.settle(q, [failed(await claimOne(jobs, q))]);
      assert.equal(await jobs.remove("q", [id], "failed"), 1);
      assert.deepEqual([await queue.getJob(id), names(await jobs.claim(q, 5))], [undefined, ["ours"]]);
    });

    it("only the queues that millrace has used are known to it", async ({ jobs, queue }) => {
      await queue.add("a", {});
      await jobs.observe([q]);
      assert.deepEqual([await jobs.knows("q"), await jobs.unfinished()], [false, []]);
      await jobs.settle(q, [failed(await claimOne(jobs, q))]);
      assert.equal(await jobs.knows("q"), true);
    });

    it("a job scheduler goes on to its limit, and a stall adds no occurrence", async ({ jobs, queue }) => {
      await queue.upsertJobScheduler("tick", { every: 30, limit: 3 }, { name: "tick", data: { n: 1 } });
      const stalled = { kind: "stalled", error: { message: "died" } };
      await jobs.settle(q, [{ lease: await claimOne(jobs, q), outcome: stalled }]);
      const ids = new Set();
      for (let run = 0; run < 3; run++) {
        const job = await claimOne(jobs, q);
        assert.equal(job.dataJson, '{"n":1}');
        ids.add(job.id);
        assert.deepEqual(await jobs.settle(q, [completed(job)]), [true]);
      }
      assert.equal(ids.size, 3);
      assert.deepEqual(await jobs.claim(q, 1), { jobs: [] });
      assert.equal((await jobs.get("q", [...ids][0])).state, "completed");
    });

    it("a cron scheduler lines up its next job, even when one is cancelled", async ({ jobs, queue }) => {
      await queue.upsertJobScheduler("yearly", { pattern: "0 0 1 1 *", tz: "UTC", immediately: true });
      await claimOne(jobs, q);
      const [next] = (await jobs.list("q", { state: "delayed" }, { limit: 5 })).jobs;
      const year = new Date().getUTCFullYear();
      assert.equal(next.readyAt, `${year + 1}-01-01T00:00:00.000Z`);
      assert.equal(await jobs.remove("q", [next.id]), 0);
      assert.equal(await jobs.cancel("q", next.id), true);
      assert.equal((await queue.getJobScheduler("yearly")).next, Date.UTC(year + 2, 0, 1));
    });

    if (version === 5) {
      it("a repeatable job of the older kind repeats with its data", async ({ jobs, queue }) => {
        await queue.add("old", { n: 7 }, { repeat: { every: 30 } });
        const runs = [await claimOne(jobs, q), await claimOne(jobs, q), await claimOne(jobs, q)];
        assert.deepEqual(new Set(runs.map((job) => `${job.name} ${job.dataJson}`)), new Set(['old {"n":7}']));
      });
    }

    for (const pauser of ["BullMQ", "millrace"]) {
      for (const resumer of ["BullMQ", "millrace"]) {
        it(`no job is lost when ${pauser} pauses and ${resumer} resumes`, async ({ jobs, queue }) => {
          await queue.add("a", {});
          await (pauser === "BullMQ" ? queue.pause() : jobs.setPaused(["q"], true));
          await queue.add("b", {});
          await jobs.add([newJob({ name: "c" })]);
          await queue.add("d", {});
          const [snapshot] = await jobs.observe([q]);
          assert.deepEqual([snapshot.paused, snapshot.startable, snapshot.sources.q.jobs.waiting], [true, 0, 4]);
          assert.deepEqual(names(await jobs.claim(q, 5)), []);
          await (resumer === "BullMQ" ? queue.resume() : jobs.setPaused(["q"], false));
          assert.deepEqual(names(await jobs.claim(q, 5)), ["a", "b", "c", "d"]);
        });
      }
    }

    it("BullMQ's global concurrency holds, and holds back demand too", async ({ jobs, queue }) => {
      await queue.setGlobalConcurrency(2);
      await queue.addBulk(["a", "b", "c"].map((name) => ({ name, data: {} })));
      assert.deepEqual(names(await jobs.claim(q, 5)), ["a", "b"]);
      const [{ startable, heldBy }] = await jobs.observe([q]);
      assert.deepEqual([startable, heldBy], [0, "max-active"]);
    });

    it("BullMQ's global rate limit holds", async ({ jobs, queue }) => {
      await queue.setGlobalRateLimit(2, 600_000);
      await queue.addBulk(["a", "b", "c"].map((name) => ({ name, data: {} })));
      const claim = await jobs.claim(q, 5);
      assert.deepEqual([names(claim), claim.againInMs > 500_000], [["a", "b"], true]);
      assert.equal((await jobs.observe([q]))[0].heldBy, "rate-limit");
    });

    it("shares a queue with a plain Worker, and no job runs twice", async ({ jobs, queue, keep, options }) => {
      await queue.addBulk(Array.from({ length: 200 }, () => ({ name: "work", data: {} })));
      const ran = [];
      await once(keep(new Worker("q", async (job) => ran.push(job.id), options)), "completed");
      await until(async () => {
        const claimed = (await jobs.claim(q, 10)).jobs;
        ran.push(...claimed.map((job) => job.id));
        await jobs.maintain([q]);
        await jobs.settle(
          q,
          claimed.map((job) => completed(job)),
        );
        return (await queue.getCompletedCount()) === 200;
      });
      assert.deepEqual([ran.length, new Set(ran).size], [200, 200]);
    });

    it("a user's id that is a number, or one of BullMQ's keys, harms no other job", async ({ jobs, queue }) => {
      const theirs = await queue.add("theirs", {});
      const ids = [theirs.id, "wait", "meta", "a:lock", "a", "0:1"];
      assert.deepEqual((await jobs.add(ids.map((id) => newJob({ id, name: id })))).ids, ids);
      const claimed = (await jobs.claim(q, 10)).jobs;
      assert.deepEqual(names({ jobs: claimed }), ["theirs", ...ids]);
      const settled = await jobs.settle(
        q,
        claimed.map((job) => completed(job, job.name)),
      );
      assert.deepEqual(settled, Array(7).fill(true));
      assert.equal((await queue.getJob(theirs.id)).returnvalue, "theirs");
      for (const key of ["events", "completed", "id"]) assert.equal(await jobs.get("q", key), undefined);
    });

    it("a plain Worker runs the jobs that millrace adds", async ({ jobs, keep, options }) => {
      const {
        ids: [id],
      } = await jobs.add([newJob({ dataJson: '{"n":20}', delaySeconds: 0.01, priority: 3 })]);
      await once(keep(new Worker("q", async (job) => job.data.n + 1, options)), "completed");
      assert.equal((await jobs.get("q", id)).result, 21);
    });

    it("a watcher hears of a producer's job, and of its pause", async ({ jobs, queue }) => {
      const heard = [];
      jobs.watch(["q"], ({ kind }) => heard.push(kind));
      await queue.add("a", {});
      await until(() => heard.includes("jobs"));
      await queue.pause();
      assert.ok(await until(() => heard.includes("paused")));
    });

    it("its telemetry arrives as meta, unless that is no map of text", async ({ jobs, queue }) => {
      const meta = { traceparent: "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01" };
      const { id } = await queue.add("traced", {}, { telemetry: { metadata: JSON.stringify(meta) } });
      for (const metadata of ["not JSON", '{"n":1}']) await queue.add("other", {}, { telemetry: { metadata } });
      assert.deepEqual(
        (await jobs.claim(q, 3)).jobs.map((job) => job.meta),
        [meta, undefined, undefined],
      );
      assert.deepEqual((await jobs.get("q", id)).meta, meta);
    });

    it("a story goes with its job, however BullMQ removes that", async ({ jobs, queue, server, prefix }) => {
      const logsJson = '[{"at":"2026-01-01T00:00:00.000Z","message":"hello"}]';
      for (const [options, end, remove] of [
        [{ removeOnComplete: true }, completed, () => {}],
        [{ removeOnFail: true }, failed, () => {}],
        [{}, failed, (job) => job.remove()],
        [{}, completed, () => queue.clean(0, 10, "completed")],
      ]) {
        const job = await queue.add("a", {}, { ...options, jobId: "told" });
        const lease = await claimOne(jobs, q);
        await jobs.report(lease, { logsJson });
        await jobs.settle(q, [{ ...end(lease), logsJson, finishedAtMs: 1000 }]);
        await remove(job);
        assert.deepEqual(await server.call("KEYS", `${prefix}:*told*`), []);
      }
    });

    it("an attempt that its Worker ran follows those that millrace ran", async ({
      store,
      jobs,
      queue,
      keep,
      options,
    }) => {
      await store.admitManager("ours");
      const { id } = await queue.add("a", {}, { attempts: 2 });
      const outcome = { kind: "retry", delayMs: 0, error: { message: "first" } };
      await jobs.settle(q, [{ lease: await claimOne(jobs, q), outcome }]);
      await once(keep(new Worker("q", () => Promise.reject(new Error("second")), options)), "failed");
      assert.deepEqual(
        (await jobs.attempts("q", id)).attempts.map(({ attempt, host, error }) => [attempt, host, error]),
        [
          [1, "ours", "first"],
          [2, null, "second"],
        ],
      );
    });

    it("discovery finds its queues under the prefix, and none of millrace's own", async ({ jobs, keep, options }) => {
      await keep(new Queue("mail", options)).add("a", {});
      await keep(new Queue("not valid", options)).add("a", {});
      await keep(new Queue("other", { ...options, prefix: `${options.prefix}:inner` })).add("a", {});
      await jobs.add([newJob({ source: "own" })]);
      assert.deepEqual(await jobs.discover(), ["mail", "q"]);
    });
  });
}
