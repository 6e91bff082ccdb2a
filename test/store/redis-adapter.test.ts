import assert from "node:assert/strict";
import { join } from "node:path";
import { describe, test } from "node:test";
import { ROOT } from "../support/basics.ts";
import { atEnd, finished, redisServer, startManager } from "../support/manager.ts";
import { REDIS, VERSIONS } from "./redis-support.ts";

const handlers = join(ROOT, "test/store/redis-processor.ts");

describe("a BullMQ processor under a manager", REDIS, () => {
  for (const [version, { FlowProducer, Queue, QueueEvents }] of VERSIONS) {
    test(`runs the jobs of a version ${version} producer as a Worker would`, async (t) => {
      const redis = await redisServer(t);
      const options = { connection: { host: "127.0.0.1", port: redis.port } };
      const [queue, flows] = [new Queue("work", options), new FlowProducer(options)];
      const events = new QueueEvents("work", { ...options, lastEventId: "0" });
      atEnd(t, () => Promise.all([queue, flows, events].map((each) => each.close())));
      const manager = await startManager(t, { store: redis.url, handlers, queue: { workers: { max: 1 } } });
      const run = async (name, data, opts) => (await queue.add(name, data, opts)).waitUntilFinished(events);

      assert.deepEqual(await run("describe", { n: 1 }, { jobId: "a", attempts: 2, backoff: 10, keepLogs: 5 }), {
        ...{ id: "a", name: "describe", data: { n: 1 }, queueName: "work" },
        ...{ attemptsMade: 1, failedReason: "first try", keepLogs: 5 },
      });
      assert.deepEqual((await queue.getJob("a")).progress, { done: 1 });
      assert.equal(await run("steps", { step: 1 }), "step 2 of attempt 1");
      assert.equal(await run("limited", {}), 0);

      const children = [1, 2, 4].map((data) => ({ name: "echo", queueName: "work", data }));
      const flow = await flows.add({ name: "sum", queueName: "work", children });
      assert.equal(await flow.job.waitUntilFinished(events), 7);

      for (const [name, attempts, message] of [
        ["throws", undefined, /boom/],
        ["hopeless", 5, /hopeless/],
        ["discards", 5, /discarded/],
        ["unsupported", 5, /job.moveToWaitingChildren\(\) cannot be used under millrace/],
      ]) {
        await assert.rejects(run(name, {}, { jobId: name, attempts }), message);
        assert.equal((await finished(manager, name)).attempts, 1);
      }
    });
  }

  test("also runs jobs that millrace added, on SQLite", async (t) => {
    const manager = await startManager(t, { handlers });
    assert.deepEqual((await finished(manager, await manager.enqueue("work", "echo", { n: 1 }))).result, { n: 1 });
  });
});
