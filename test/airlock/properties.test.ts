import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { enqueue, scope, withPolicy } from "../../src/airlock/index.ts";
import { email, recorder } from "./support.ts";

// A program is a tree of steps. A policy drops the numbers that its divisor divides.
const divisor = fc.constantFrom(2, 3, 5, 1009, 1009, 1009);
const { steps } = fc.letrec((tie) => ({
  steps: fc.array(tie("step"), { maxLength: 4 }),
  step: fc.oneof(
    { maxDepth: 4, depthIdentifier: "step" },
    fc.record({ kind: fc.constant("enqueue"), n: fc.integer({ min: 1, max: 1000 }) }),
    fc.record({ kind: fc.constant("region"), divisor, steps: tie("steps") }),
    {
      weight: 2,
      arbitrary: fc.record({
        kind: fc.constant("scope"),
        divisor,
        steps: tie("steps"),
        fails: fc.constantFrom(false, false, true),
      }),
    },
  ),
}));
const program = fc.record({ kind: fc.constant("scope"), divisor, steps, fails: fc.constantFrom(false, false, true) });

function expected(step) {
  if (step.kind === "enqueue") return [step.n];
  return step.fails ? [] : step.steps.flatMap(expected).filter((n) => n % step.divisor !== 0);
}

const FAILURE = new Error("planned");

async function perform(step, world) {
  await world.pause();
  if (step.kind === "enqueue") return enqueue(email, step.n);
  const policy = { allows: (intent) => world.pause().then(() => intent.args[0] % step.divisor !== 0) };
  const body = async () => {
    if (world.parallel) await Promise.all(step.steps.map((inner) => perform(inner, world)));
    else for (const inner of step.steps) await perform(inner, world);
    if (step.fails) throw FAILURE;
  };
  if (step.kind === "region") return withPolicy(policy, body);
  return scope(body, { policy, executor: world.executor }).catch((error) => assert.equal(error, FAILURE));
}

const settings = { seed: 4, numRuns: 200 };
const sorted = (numbers) => numbers.toSorted((a, b) => a - b);

test("however scopes nest, an intent leaves once, in order, if all around it succeeded and allowed it", async () => {
  await fc.assert(
    fc.asyncProperty(program, async (root) => {
      const world = { ...recorder(), pause: async () => {} };
      await perform(root, world);
      assert.deepEqual(world.sent, expected(root));
    }),
    settings,
  );
});

test("however concurrent scopes interleave, each sends its own intents only", async () => {
  const roots = fc.array(fc.tuple(program, fc.boolean()), { minLength: 2, maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(fc.scheduler(), roots, async (scheduler, programs) => {
      const pause = () => scheduler.schedule(Promise.resolve());
      const worlds = programs.map(([, parallel]) => ({ ...recorder(), pause, parallel }));
      await scheduler.waitFor(Promise.all(programs.map(([root], index) => perform(root, worlds[index]))));
      for (const [index, [root, parallel]] of programs.entries()) {
        const order = parallel ? sorted : (numbers) => numbers;
        assert.deepEqual(order(worlds[index].sent), order(expected(root)));
      }
    }),
    { ...settings, numRuns: 60 },
  );
});
