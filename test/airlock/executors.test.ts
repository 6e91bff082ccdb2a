import assert from "node:assert/strict";
import { test } from "node:test";
import { enqueue, enqueueWith, jobOf, jobTask, queueExecutor, scope } from "../../src/airlock/index.ts";
import { email } from "./support.ts";

const client = () => ({
  calls: [],
  async enqueue(...args) {
    this.calls.push(args);
  },
});

test("jobOf tells a jobTask from a function", () => {
  assert.deepEqual(jobOf(jobTask("notify", { queue: "emails" })), { name: "notify", queue: "emails" });
  assert.equal(jobOf(email), undefined);
  assert.throws(() => jobTask(""), /name of a job/);
});

test("a jobTask under the default executor fails and says what to do", async () => {
  await assert.rejects(
    scope(() => enqueue(jobTask("notify"))),
    /notify stands for a millrace job.*queueExecutor/,
  );
});

test("queueExecutor takes the queue from the intent, then the task, then its default", async () => {
  const sink = client();
  const notify = jobTask("notify", { queue: "task" });
  await scope(
    () => {
      enqueueWith({ queue: "intent", id: "a", delaySeconds: 5, priority: 2 }, notify, 1);
      enqueue(notify, 2);
      enqueue(email, 3);
    },
    { executor: queueExecutor(sink, { queue: "fallback" }) },
  );
  assert.deepEqual(sink.calls, [
    ["intent", "notify", 1, { id: "a", delaySeconds: 5, priority: 2 }],
    ["task", "notify", 2, {}],
    ["fallback", "email", 3, {}],
  ]);
});

test("queueExecutor refuses what cannot be a job", async () => {
  const sink = client();
  const send = (fn) => scope(fn, { executor: queueExecutor(sink) });
  await assert.rejects(
    send(() => enqueue(email, 1)),
    /email has no queue/,
  );
  await assert.rejects(
    send(() => enqueueWith({ queue: "q" }, email, 1, 2)),
    /one argument/,
  );
  await assert.rejects(
    send(() => enqueueWith({ queue: "q" }, () => {})),
    /no name/,
  );
  assert.deepEqual(sink.calls, []);
});
