import assert from "node:assert/strict";
import { test } from "node:test";
import {
  AllowAll,
  AssertNoEffects,
  AuditPolicy,
  BlockTasks,
  CompositePolicy,
  DropAll,
  enqueue,
  enqueueWith,
  jobTask,
  LogOnFlush,
  MetricsPolicy,
  PolicyEnqueueError,
  PolicyViolation,
  RateLimitPolicy,
  Scope,
  scope,
} from "../../src/airlock/index.ts";
import { email, recorder, sms } from "./support.ts";

/** Enqueues each task with its position, and returns the positions that left. */
async function through(policy, tasks) {
  const { sent, executor } = recorder();
  await scope(
    () => {
      for (const [index, task] of tasks.entries()) enqueue(task, index);
    },
    { policy, executor },
  );
  return sent;
}

test("AllowAll and a policy without hooks allow; DropAll drops", async () => {
  assert.deepEqual(await through(new AllowAll(), [email, sms]), [0, 1]);
  assert.deepEqual(await through({}, [email, sms]), [0, 1]);
  assert.deepEqual(await through(new DropAll(), [email, sms]), []);
});

test("a violation's stack starts at the caller of enqueue, and the intent is not buffered", () => {
  const s = new Scope({ policy: new CompositePolicy(new CompositePolicy(new AssertNoEffects())) });
  const callers = [
    function plainCaller() {
      enqueue(email, 1);
    },
    function optionsCaller() {
      enqueueWith({}, email, 1);
    },
    function methodCaller() {
      s.enqueue(email, 1);
    },
  ];
  for (const caller of callers) {
    assert.throws(
      () => s.enter(caller),
      (error) => {
        assert.ok(error instanceof PolicyViolation);
        assert.match(error.stack.split("\n")[1], new RegExp(`${caller.name}.*policies.test.ts`));
        return true;
      },
    );
  }
  assert.deepEqual(s.intents, []);
});

test("BlockTasks drops by function or name, or throws at once", async () => {
  for (const blocked of [[sms], ["sms"], new Set(["sms"]), "sms"]) {
    assert.deepEqual(await through(new BlockTasks(blocked), [email, sms, jobTask("sms"), email]), [0, 3]);
  }
  const anonymous = [() => {}, () => {}];
  assert.deepEqual(await through(new BlockTasks([anonymous[0]]), anonymous), [1]);
  await assert.rejects(through(new BlockTasks([sms], { throwOnEnqueue: true }), [email, sms]), /sms is blocked/);
});

test("RateLimitPolicy allows the first 10 of 100, afresh for each of several flushes at once", async () => {
  const policy = new RateLimitPolicy({ maxPerFlush: 10 });
  const flushes = await Promise.all([1, 2, 3].map(() => through(policy, Array(100).fill(email))));
  assert.deepEqual(flushes, Array(3).fill([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]));
  for (const bad of [{ maxPerFlush: -1 }, { maxPerFlush: 1.5 }, {}, 10, undefined]) {
    assert.throws(() => new RateLimitPolicy(bad), /maxPerFlush must be a whole number/);
  }
});

test("CompositePolicy asks each policy even after a no", async () => {
  const asked = [];
  const last = { allows: async (intent) => asked.push(intent.name) < 3 };
  assert.deepEqual(await through(new CompositePolicy(new BlockTasks([sms]), last), [sms, email, email]), [1]);
  assert.deepEqual(asked, ["sms", "email", "email"]);
});

test("a policy cannot enqueue, by any route", async () => {
  const policies = [
    { onEnqueue: () => enqueue(sms, 0) },
    { allows: () => enqueue(sms, 0) },
    { allows: () => new Promise(setImmediate).then(() => enqueue(sms, 0)) },
    { allows: () => scope(() => enqueue(sms, 0)) },
    { allows: () => new Scope().enqueue(sms, 0) },
  ];
  for (const policy of policies) await assert.rejects(through(policy, [email]), PolicyEnqueueError);
});

test("a policy that is waiting does not stop other work from enqueueing", async () => {
  const [asked, answer] = [Promise.withResolvers(), Promise.withResolvers()];
  const waiting = through(
    {
      allows() {
        asked.resolve();
        return answer.promise;
      },
    },
    [email],
  );
  await asked.promise;
  assert.deepEqual(await through({}, [sms]), [0]);
  answer.resolve(true);
  assert.deepEqual(await waiting, [0]);
});

test("if a policy throws at flush, nothing leaves", async () => {
  const { sent, executor } = recorder();
  const s = new Scope({
    executor,
    policy: { allows: ({ task }) => task === email || Promise.reject(new Error("down")) },
  });
  s.enqueue(email, 1);
  s.enqueue(sms, 2);
  await assert.rejects(s.flush(), /down/);
  assert.deepEqual([sent, s.state], [[], "discarded"]);
});

test("a policy cannot reorder the flush it is shown", async () => {
  await assert.rejects(through({ allows: (_, flush) => flush.intents.reverse() }, [email, sms]), TypeError);
});

test("LogOnFlush logs names, one line each, and no arguments", async () => {
  const lines = [];
  assert.deepEqual(await through(new LogOnFlush((line) => lines.push(line)), [email, jobTask("a\nb")]), [0, 1]);
  assert.deepEqual(lines, ['airlock: flushing "email"', 'airlock: flushing "a\\nb"']);
});

test("MetricsPolicy counts the verdicts of the policy it wraps", async () => {
  const metrics = new MetricsPolicy({ policy: new BlockTasks([sms]) });
  assert.deepEqual(await through(metrics, [email, sms, jobTask("__proto__")]), [0, 2]);
  assert.deepEqual(metrics.totals, { enqueued: 3, refused: 0, allowed: 2, dropped: 1 });
  assert.deepEqual([metrics.byName.get("sms").dropped, metrics.byName.get("__proto__").allowed], [1, 1]);
});

test("AuditPolicy writes every record and keeps the latest thousand", async () => {
  const written = [];
  const policy = new BlockTasks([sms], { throwOnEnqueue: true });
  const audit = new AuditPolicy({ policy, write: ({ event, intent }) => written.push(`${event} ${intent.name}`) });
  await through(audit, [email]);
  await assert.rejects(through(audit, [sms]), PolicyViolation);
  assert.deepEqual(written, ["enqueued email", "allowed email", "refused sms"]);
  await through(audit, Array(600).fill(email));
  assert.deepEqual([written.length, audit.records.length], [1203, 1000]);
});
