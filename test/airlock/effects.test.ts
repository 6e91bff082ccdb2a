import assert from "node:assert/strict";
import { test } from "node:test";
import { AllowAll, enqueue, scope } from "../../src/airlock/index.ts";
import { withEffects } from "../../src/testing/effects.ts";
import { email, firstArgs, recorder, sms } from "./support.ts";

for (const n of [1, 2]) {
  test(
    `test ${n} sees its own effects only, and the runner's context`,
    withEffects(async (effects, context) => {
      assert.deepEqual(effects.intents, []);
      enqueue(email, n);
      await new Promise(setImmediate);
      enqueue(sms, 0);
      assert.deepEqual(firstArgs(effects.intents), [n, 0]);
      assert.deepEqual([firstArgs(effects.of(email)), firstArgs(effects.of("sms"))], [[n], [0]]);
      assert.match(context.name, /sees its own effects/);
    }),
  );
}

test("effects stay suppressed when the code under test opens a scope with its own executor", async () => {
  const { sent, executor } = recorder();
  await withEffects(async (effects) => {
    await scope(() => enqueue(email, 1), { policy: new AllowAll(), executor });
    assert.deepEqual(firstArgs(effects.intents), [1]);
  })();
  assert.deepEqual(sent, []);
});

test("a failing test still fails", async () => {
  await assert.rejects(
    withEffects(() => assert.fail("wrong")),
    /wrong/,
  );
});
