import assert from "node:assert/strict";
import { test } from "node:test";
import {
  AssertNoEffects,
  BlockTasks,
  configure,
  currentScope,
  DropAll,
  enqueue,
  MetricsPolicy,
  RateLimitPolicy,
  resetConfiguration,
  Scope,
  scope,
  withPolicy,
} from "../../src/airlock/index.ts";
import { email, firstArgs, recorder, sms } from "./support.ts";

test("a nested scope hands over what its policy allows, and the parent's executor sends it", async () => {
  const [outer, inner] = [recorder(), recorder()];
  await scope(
    async (s) => {
      enqueue(email, 1);
      await scope(
        () => {
          enqueue(sms, 2);
          enqueue(email, 3);
        },
        { policy: new BlockTasks([sms]), executor: inner.executor },
      );
      assert.deepEqual([firstArgs(s.intents), outer.sent], [[1, 3], []]);
    },
    { executor: outer.executor },
  );
  assert.deepEqual([outer.sent, inner.sent], [[1, 3], []]);
});

test("the parent has the last word", async () => {
  const { sent, executor } = recorder();
  const library = () => scope(() => enqueue(email, 1), { executor });
  await scope(library, { policy: new DropAll(), executor });
  await assert.rejects(scope(library, { policy: new AssertNoEffects() }), { name: "PolicyViolation" });
  await assert.rejects(
    scope(() => library().then(() => Promise.reject(new Error("later"))), { executor }),
    /later/,
  );
  assert.deepEqual(sent, []);
});

test("a parent may let some intents go at once, unless a scope further out holds them", async () => {
  const { sent, executor } = recorder();
  const middle = () =>
    scope(
      () =>
        scope(
          () => {
            enqueue(email, 1);
            enqueue(sms, 2);
          },
          { executor },
        ),
      { policy: new DropAll(), releaseNested: (intent) => intent.task === sms },
    );
  await middle();
  assert.deepEqual(sent, [2]);
  const top = new Scope({ policy: new DropAll() });
  await top.run(middle);
  assert.deepEqual([firstArgs(top.intents), sent], [[2], [2]]);
});

test("a nested scope that outlives its parent fails loudly", async () => {
  const ended = Promise.withResolvers();
  let forgotten = null;
  await scope(() => {
    forgotten = scope(() => ended.promise.then(() => enqueue(email, 1)));
  });
  ended.resolve();
  await assert.rejects(forgotten, { name: "ScopeStateError", message: /outer scope was already flushed/ });
});

test("a scope opened after the one around it ended stands alone", async () => {
  const { sent, executor } = recorder();
  const ended = Promise.withResolvers();
  let later = null;
  await scope(() => {
    later = ended.promise.then(() => scope(() => enqueue(email, 1), { executor }));
  });
  ended.resolve();
  await later;
  assert.deepEqual(sent, [1]);
});

test("a root scope ignores the scopes and regions around it", async () => {
  const { sent, executor } = recorder();
  const outer = new Scope({ policy: new AssertNoEffects() });
  await outer.run(() => withPolicy(new DropAll(), () => scope(() => enqueue(email, 1), { root: true, executor })));
  assert.deepEqual([sent, outer.intents], [[1], []]);
});

test("a configured policy judges a nested intent once", async () => {
  const metrics = new MetricsPolicy();
  configure({ policy: metrics });
  await scope(() => scope(() => scope(() => enqueue(email, 1)))).finally(resetConfiguration);
  assert.deepEqual(metrics.totals, { enqueued: 1, refused: 0, allowed: 1, dropped: 0 });
});

test("withPolicy gates its region only, in the same buffer", async () => {
  const { sent, executor } = recorder();
  await scope(
    async (s) => {
      enqueue(email, 1);
      const value = await withPolicy(new DropAll(), async () => {
        await null;
        enqueue(email, 2);
        return currentScope();
      });
      enqueue(email, 3);
      assert.equal(value, s);
      assert.deepEqual(firstArgs(s.intents), [1, 2, 3]);
    },
    { executor },
  );
  assert.deepEqual(sent, [1, 3]);
});

test("a region's limit counts across the scopes nested in it", async () => {
  const { sent, executor } = recorder();
  const work = () =>
    withPolicy(new RateLimitPolicy({ maxPerFlush: 2 }), async () => {
      for (const n of [1, 2, 3]) await scope(() => enqueue(email, n), { executor });
    });
  await scope(work, { executor });
  assert.deepEqual(sent, [1, 2]);
});

test("a region holds for scopes opened in it, with no scope around or one that lets go", async () => {
  const { sent, executor } = recorder();
  const work = () => withPolicy(new DropAll(), () => scope(() => enqueue(email, 1), { executor }));
  await work();
  await scope(work, { releaseNested: true });
  assert.deepEqual(sent, []);
});

test("scope.enqueue reaches its scope from a lost or foreign context", async () => {
  const [mine, other] = [new Scope(), new Scope()];
  mine.enqueue(email, 1);
  other.enter(() => mine.enqueueWith({ id: "x" }, email, 2));
  assert.deepEqual([firstArgs(mine.intents), mine.intents[1].options, other.intents], [[1, 2], { id: "x" }, []]);
});

test("scope.enqueue honours a nested scope or region that is current beneath it", async () => {
  const { sent, executor } = recorder();
  await scope(
    async (s) => {
      await scope(() => {
        s.enqueue(email, 1);
        throw new Error("rolled back");
      }).catch(() => {});
      withPolicy(new DropAll(), () => s.enqueue(email, 2));
      await scope(() => s.enqueue(email, 3));
    },
    { executor },
  );
  assert.deepEqual(sent, [3]);
});
