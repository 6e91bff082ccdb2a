import assert from "node:assert/strict";
import process from "node:process";
import { test } from "node:test";
import { enqueue, enqueueWith, scope } from "../../src/airlock/index.ts";
import { AlertRateLimiter } from "../../src/alerts/rate-limiter.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { withWorld } from "./support.ts";

async function answers(limiter, ...keys) {
  return Promise.all(keys.map((key) => limiter.allow(key)));
}

test("with no arguments, each key passes once, whatever it is called", async () => {
  const keys = ["a", "__proto__", "constructor", "", "x".repeat(100_000)];
  assert.deepEqual(await answers(new AlertRateLimiter(), ...keys, ...keys), [
    ...keys.map(() => true),
    ...keys.map(() => false),
  ]);
});

test("a key passes again after 300 s, and says how many were held back", async () => {
  const clock = new VirtualClock();
  const limiter = new AlertRateLimiter({ clock });
  await limiter.allow("a");
  await clock.advance(299);
  assert.deepEqual(await answers(limiter, "a", "a"), [false, false]);
  await clock.advance(1);
  assert.deepEqual([await limiter.allow("a"), limiter.heldBack("a")], [true, 2]);
  clock.jump(-86_400);
  assert.ok(await limiter.allow("a"), "a clock that is set back silences nothing");
});

test("the environment sets the cooldown, millrace's own variable first", async () => {
  try {
    process.env.QUEUE_AUTOSCALE_ALERT_COOLDOWN = "0";
    assert.deepEqual(await answers(new AlertRateLimiter(), "a", "a"), [true, true]);
    process.env.MILLRACE_ALERT_COOLDOWN = "600";
    assert.deepEqual(await answers(new AlertRateLimiter(), "a", "a"), [true, false]);
    process.env.MILLRACE_ALERT_COOLDOWN = "soon";
    assert.throws(() => new AlertRateLimiter(), /MILLRACE_ALERT_COOLDOWN must be a number of seconds/);
  } finally {
    delete process.env.QUEUE_AUTOSCALE_ALERT_COOLDOWN;
    delete process.env.MILLRACE_ALERT_COOLDOWN;
  }
});

test("wrong arguments are refused by name", async () => {
  assert.throws(() => new AlertRateLimiter({ cooldownSeconds: -1 }), /cooldownSeconds must be/);
  assert.throws(() => new AlertRateLimiter({ store: "sqlite:m.db" }), /manager\.store/);
  assert.throws(() => new AlertRateLimiter(60), /cooldownSeconds: 60/);
  await assert.rejects(new AlertRateLimiter().allow(undefined), /key must be text/);
});

test(
  "of many that ask at once through one store, one passes",
  withWorld(async ({ store, clock }) => {
    const limiters = Array.from({ length: 5 }, () => new AlertRateLimiter({ store, clock }));
    const all = await Promise.all(limiters.map((limiter) => answers(limiter, ...Array(10).fill("disk full\0"))));
    assert.equal(all.flat().filter(Boolean).length, 1);
    await clock.advance(300);
    assert.deepEqual([await limiters[0].allow("disk full\0"), limiters[0].heldBack("disk full\0")], [true, 49]);
  }),
);

test(
  "while the store is down a key still passes once, and not again when it is back",
  withWorld(async ({ store, clock }) => {
    const limiter = new AlertRateLimiter({ store, clock });
    store.fails = () => true;
    assert.deepEqual(await answers(limiter, "a", "a"), [true, false]);
    store.fails = () => false;
    await clock.advance(60);
    assert.equal(await limiter.allow("a"), false);
  }),
);

test(
  "with no arguments beside a manager, it uses that manager's store and cooldown",
  withWorld(async (world) => {
    const passes = async () => {
      const limiter = new AlertRateLimiter();
      const host = world.host([], { cooldownSeconds: 20 });
      const answer = await limiter.allow("a");
      await host.close();
      await world.clock.advance(10);
      return answer;
    };
    assert.deepEqual([await passes(), await passes(), await passes()], [true, false, true]);
  }),
);

test("as an airlock policy it gates intents that have an alertKey, and no others", async () => {
  const sent = [];
  const say = (text) => sent.push(text);
  const twice = () => {
    for (const text of ["first", "second"]) enqueueWith({ alertKey: "a" }, say, text);
    enqueue(say, "plain");
  };
  await scope(twice, { policy: new AlertRateLimiter() });
  assert.deepEqual(sent, ["first", "plain"]);
});
