import assert from "node:assert/strict";
import { it } from "node:test";
import { BlockTasks, configure, DropAll, enqueue, scope } from "../../src/airlock/index.ts";

it("a policy in the wrong place is refused, and does not leave everything allowed", async () => {
  const send = () => enqueue(() => assert.fail("it was sent"));
  await assert.rejects(scope(send, new DropAll()), /A policy goes in the options/);
  await assert.rejects(scope(send, { policies: [new DropAll()] }), /policies is not an option here/);
  assert.throws(() => configure(new DropAll()), /A policy goes in the options/);
  assert.throws(() => new BlockTasks(["f"], { throw: true }), /The options are throwOnEnqueue/);
});

it("BlockTasks takes a lone function", async () => {
  const blocked = () => assert.fail("it was sent");
  const { intents } = await scope((s) => s.enqueue(blocked) ?? s, { policy: new BlockTasks(blocked) });
  assert.equal(intents.length, 1);
});
