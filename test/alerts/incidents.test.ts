import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { cycleOf, withWorld } from "./support.ts";

const calm = cycleOf(0);
const breach = cycleOf(35, { demand: 25 });
const B = "SlaBreached";
const R = "SlaRecovered";

test(
  "a breach of 100 cycles sends each channel one message and one recovery",
  withWorld(async (world) => {
    const host = world.host(Object.values(world.channels));
    for (let wait = 20; wait < 130; wait++) await host.run(1, cycleOf(wait, { demand: 25, predicted: 200 }));
    await host.run(10, cycleOf(28, { demand: 25, predicted: 40 }));
    await host.run(10, calm);
    await world.delivered("slack", "pagerduty", "webhook", "email");

    assert.deepEqual(world.hooked(), [B, R]);
    assert.deepEqual(world.paged(), ["trigger", "resolve"]);
    assert.equal(new Set(world.pager.taken.map(({ body }) => body.dedup_key)).size, 1);
    assert.equal(world.smtp.mails.length, 2);
    const [first, second, third] = world.slack.taken.map(({ body }) => body.text);
    assert.match(first, /^\[warning\] Queue emails is in breach of its 30 s wait target: 40 jobs waiting/);
    assert.match(first, /\nLimit: the maximum of 10 workers.*it needs 25\nTry: .*millrace override emails --max 25/);
    assert.match(second, /^\[resolved\] Queue emails has recovered after 100 s/);
    assert.equal(third, undefined);
    assert.deepEqual(world.logged(), ["SlaBreachPredicted", B, R]);
  }),
);

test(
  "a breach that outlasts the cooldown is not repeated",
  withWorld(async (world) => {
    await world.host([world.channels.log], { cooldownSeconds: 5 }).run(100, breach);
    assert.deepEqual(world.logged(), [B]);
  }),
);

test(
  "a warning pages nobody, and those who were not told hear of no recovery",
  withWorld(async (world) => {
    const host = world.host([world.channels.pagerduty, world.channels.webhook]);
    await host.run(29, breach);
    await host.run(1, calm);
    await world.delivered("pagerduty", "webhook");
    assert.deepEqual(world.hooked(), [B, R]);
    assert.deepEqual(world.paged(), []);
  }),
);

test(
  "a channel that takes only errors hears when the warning becomes one",
  withWorld(async (world) => {
    const host = world.host([{ type: "log", minSeverity: "error" }, world.channels.webhook]);
    await host.run(30, breach);
    assert.deepEqual(world.logged(), []);
    await host.run(1, breach);
    await host.run(1, calm);
    assert.deepEqual(world.logged(), [B, R]);
  }),
);

test(
  "a flapping queue does not flood, and the next alert says how many were held back",
  withWorld(async (world) => {
    const host = world.host([world.channels.log]);
    for (let flap = 0; flap < 200; flap++) {
      await host.run(2, breach);
      await host.run(3, calm);
    }
    assert.deepEqual(world.logged(), [B, R, B]);
    assert.match(world.logs.findLast(({ alert }) => alert).message, /59 alerts like this were held back/);
    await host.run(300, calm);
    assert.deepEqual(world.logged(), [B, R, B, R]);
  }),
);

test(
  "a relapse that stays is told within one target, whatever the cooldown",
  withWorld(async (world) => {
    const host = world.host([world.channels.log]);
    await host.run(2, breach);
    await host.run(2, calm);
    await host.run(31, breach);
    assert.deepEqual(world.logged(), [B, R, B]);
    await host.run(300, breach);
    await host.run(1, calm);
    assert.deepEqual(world.logged(), [B, R, B, R]);
  }),
);

test(
  "flaps long ago do not delay the recovery of a new breach",
  withWorld(async (world) => {
    const host = world.host([world.channels.log]);
    for (const cycle of [breach, calm, breach, calm]) await host.run(1, cycle);
    await world.clock.advance(3600);
    for (const cycle of [breach, calm]) await host.run(1, cycle);
    assert.deepEqual(world.logged(), [B, R, B, R]);
  }),
);

test(
  "who was told, the cooldown and the count all survive restarts",
  withWorld(async (world) => {
    for (const cycle of [breach, breach, calm, calm, breach, breach, calm]) {
      const host = world.host([world.channels.log]);
      await host.run(2, cycle);
      await host.close();
    }
    assert.deepEqual(world.logged(), [B, R]);
    await world.clock.advance(300);
    await world.host([world.channels.log]).run(1, breach);
    assert.match(world.logs.findLast(({ alert }) => alert).message, /1 alert like this was held back/);
  }),
);

test(
  "two hosts that both think they lead tell once",
  withWorld(async (world) => {
    const hosts = [1, 2].map(() => world.host([world.channels.webhook, world.channels.pagerduty]));
    for (let second = 0; second < 80; second++) {
      await Promise.all(hosts.map((host) => host.cycle([second < 40 ? breach : calm])));
      await world.clock.advance(1);
    }
    await world.delivered("webhook", "pagerduty");
    assert.deepEqual([...new Set(world.hook.taken.map(({ text }) => text))].length, 2);
    assert.equal(new Set(world.pager.taken.map(({ text }) => text)).size, 2);
  }),
);

test(
  "a leader that wakes from a freeze does not tell old news",
  withWorld(async (world) => {
    const [frozen, next] = [1, 2].map(() => world.host([world.channels.log]));
    const thaw = Promise.withResolvers();
    const stopped = Promise.withResolvers();
    const cycle = frozen.cycle([breach], () => {
      stopped.resolve();
      return thaw.promise;
    });
    await stopped.promise;
    await next.run(10, breach);
    await next.run(1, calm);
    thaw.resolve();
    await cycle;
    assert.deepEqual(world.logged(), [B, R]);
  }),
);

test(
  "a cycle that fails sends nothing, and the next one makes up for it",
  withWorld(async (world) => {
    const host = world.host([world.channels.log]);
    await assert.rejects(host.cycle([breach], () => Promise.reject(new Error("the cycle failed"))));
    assert.deepEqual(world.logged(), []);
    await host.run(1, breach);
    assert.deepEqual(world.logged(), [B]);
  }),
);

test("a crash at any store call of a breach's telling loses no message and doubles none", async () => {
  for (let calls = 0; calls < 10; calls++) {
    await withWorld(async (world) => {
      const dying = world.host([world.channels.webhook], { delivers: false });
      let left = calls;
      world.store.fails = (_method, space) => space.startsWith("alert") && left-- <= 0;
      await dying.run(1, breach);
      world.store.fails = () => false;
      const next = world.host([world.channels.webhook]);
      await world.delivered("webhook");
      await next.run(2, breach);
      await next.run(1, calm);
      await world.delivered("webhook");
      assert.deepEqual(world.hooked(), [B, R], `after ${calls} calls`);
    })();
  }
});

test(
  "pausing a queue in breach ends the incident, and says why",
  withWorld(async (world) => {
    const host = world.host([world.channels.log]);
    await host.run(3, breach);
    await host.run(1, cycleOf(40, { paused: true }));
    assert.match(world.logs.at(-1).message, /was paused after 3 s/);
  }),
);

test(
  "the page of a queue that has left the config is resolved",
  withWorld(async (world) => {
    await world.host([world.channels.pagerduty], { delivers: false }).run(31, breach);
    await world.host([world.channels.pagerduty]).run(302, cycleOf(0, { name: "sms" }));
    await world.delivered("pagerduty");
    assert.deepEqual(world.paged(), ["trigger", "resolve"]);
  }),
);

test(
  "hundreds of queues in breach are all told, a few in each cycle",
  withWorld(async (world) => {
    const host = world.host([world.channels.log]);
    const cycles = Array.from({ length: 200 }, (_, index) => cycleOf(35, { name: `q${index}` }));
    await host.run(1, ...cycles);
    assert.equal(world.logged().length, 25);
    await host.run(9, ...cycles);
    assert.equal(world.logged().length, 200);
  }),
);

test(
  "cycles in which nothing changes make no store call for alerts",
  withWorld(async (world) => {
    const host = world.host([world.channels.log], { delivers: false });
    await host.run(1, breach, cycleOf(0, { name: "sms" }));
    world.store.calls.length = 0;
    await host.run(20, breach, cycleOf(0, { name: "sms" }));
    assert.deepEqual(
      world.store.calls.filter(([, space]) => space.startsWith("alert")),
      [],
    );
  }),
);

test("whatever the flaps and restarts, messages alternate, are few, and end on the truth", async () => {
  const spell = fc.record({ breached: fc.boolean(), seconds: fc.integer({ min: 1, max: 40 }), restart: fc.boolean() });
  const property = fc.asyncProperty(fc.array(spell, { minLength: 1, maxLength: 20 }), (spells) =>
    withWorld(async (world) => {
      const start = () => world.host([world.channels.log], { cooldownSeconds: 60, delivers: false });
      let host = start();
      for (const { breached, seconds, restart } of spells) {
        if (restart) host = start();
        await host.run(seconds, breached ? breach : calm);
        if (breached && seconds > 30) assert.equal(world.logged().at(-1), B);
      }
      await host.run(61, calm);
      const told = world.logged();
      assert.deepEqual(told, Array.from({ length: Math.ceil(told.length / 2) }, () => [B, R]).flat());
      const totalSeconds = spells.reduce((sum, { seconds }) => sum + seconds, 0);
      assert.ok(told.length <= 4 * Math.ceil(totalSeconds / 60));
      assert.equal(
        told.length > 0,
        spells.some(({ breached }) => breached),
      );
    })(),
  );
  await fc.assert(property, { seed: 5, numRuns: 15 });
});
