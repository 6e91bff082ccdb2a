import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { AlertRateLimiter, createManager } from "../../src/index.ts";
import { createTestManager } from "../../src/testing/index.ts";
import { folder, needs, until } from "../support/basics.ts";
import { cliIn } from "../support/cli.ts";
import { startRedis } from "../support/redis.ts";
import { SLACK_PATH, withWorld } from "./support.ts";

const JOBS = `
  export function quick() {}
  export function broken() { throw new Error("<!channel> down\\r\\nBcc: thief@example.com"); }`;
const handlers = join(folder({ "jobs.ts": JOBS }), "jobs.ts");
const BOTH = ["SlaBreached", "SlaRecovered"];

/** Cycles run only when stepped. */
function withManager(configFor, body) {
  return withWorld(async (world) => {
    const store = `sqlite:${join(folder(), "m.db")}`;
    const managers = [];
    const start = async () => {
      const config = { store, handlers, queues: { emails: { workers: { min: 0, max: 6 } } }, ...configFor(world) };
      managers.push(await createTestManager(config, { clock: world.clock, log: world.log }));
      return managers.at(-1);
    };
    try {
      await body(world, await start(), start);
    } finally {
      for (const manager of managers) await manager.stop();
    }
  });
}

const stepUntil = (manager, check) => until(async () => (await check()) || void (await manager.step()));

/** A stop that cuts a send short makes the next manager repeat it. */
async function isDrained({ store }) {
  const names = ["slack", "email", "webhook", "pagerduty"];
  return (await Promise.all(names.map((name) => store.control.list(`alert-outbox.${name}`)))).flat().length === 0;
}

test(
  "through a manager and a restart, a breach of 100 cycles is one message and one recovery a channel",
  withManager(
    ({ channels }) => ({ alerts: { channels: Object.values(channels) } }),
    async (world, first, start) => {
      await first.override("emails", { maxWorkers: 0 });
      await first.enqueue("emails", "quick");
      for (let cycle = 0; cycle < 50; cycle++) await first.step();
      await stepUntil(first, () => isDrained(first));
      await first.stop();
      const second = await start();
      for (let cycle = 0; cycle < 80; cycle++) await second.step();
      await second.resetToNormal("emails");
      const counts = () =>
        [world.slack.taken, world.smtp.mails, world.hooked(), world.paged()].map(({ length }) => length);
      await stepUntil(second, () => counts().every((count) => count >= 2));

      assert.deepEqual([counts(), world.hooked(), world.paged()], [[2, 2, 2, 2], BOTH, ["trigger", "resolve"]]);
      assert.match(world.slack.taken[0].body.text, /set by the override.*\nTry: .*millrace reset emails/);
    },
  ),
);

test(
  "a receiver that hangs delays no cycle and no job",
  withManager(
    ({ channels }) => ({ alerts: { channels: [{ ...channels.webhook, timeoutSeconds: 120 }] } }),
    async (world, manager) => {
      const answer = Promise.withResolvers();
      world.hook.answer = () => answer.promise;
      await manager.override("emails", { maxWorkers: 0 });
      const id = await manager.enqueue("emails", "quick");
      await stepUntil(manager, () => world.hook.requests.length === 1);
      await manager.resetToNormal("emails");
      await stepUntil(manager, () => manager.recorded.ofType("SlaRecovered").length === 1);
      await until(async () => (await manager.getJob("emails", id)).state === "completed");
      assert.deepEqual(world.hooked(), []);
      answer.resolve(200);
      await stepUntil(manager, () => world.hooked().length === 2);
      assert.deepEqual(world.hooked(), BOTH);
    },
  ),
);

test(
  "real jobs that fail are one storm, whose error pings nobody",
  withManager(
    ({ channels }) => ({ jobs: { tries: 1 }, alerts: { channels: [channels.slack] } }),
    async (world, manager) => {
      for (let job = 0; job < 30; job++) await manager.enqueue("emails", "broken");
      await stepUntil(manager, () => world.slack.taken.length === 1);
      assert.match(world.slack.taken[0].body.text, /failure storm.*\n.*\nError: .*&lt;!channel&gt; down Bcc: thief/);
    },
  ),
);

test(
  "the notification policy tells of the workers that really start",
  withManager(
    ({ channels }) => ({
      policies: [
        { type: "notification" },
        {
          name: "greedy",
          afterScaling: (decision, { metrics }) => ({ ...decision, targetWorkers: metrics.depth.waiting ? 500 : 0 }),
        },
      ],
      alerts: { channels: Object.values(channels) },
    }),
    async (world, manager) => {
      await manager.enqueue("emails", "quick");
      await stepUntil(manager, () => world.slack.taken.length > 0);
      assert.match(world.slack.taken[0].body.text, /scaling up from 0 to 6 workers/);
      assert.deepEqual([world.smtp.mails, world.paged()], [[], []]);
    },
  ),
);

test(
  "a user's limiter on a manager's store outlives the manager",
  withManager(
    () => ({}),
    async (_world, first, start) => {
      assert.equal(await new AlertRateLimiter({ store: first.store }).allow("a"), true);
      await first.stop();
      assert.equal(await new AlertRateLimiter({ store: (await start()).store }).allow("a"), false);
    },
  ),
);

test(
  "three managers on Redis tell of a breach once, and a new leader tells of its recovery",
  needs("redis-server"),
  withWorld(async (world) => {
    const redis = await startRedis();
    const config = {
      ...{ store: redis.url, handlers, server: { enabled: false }, limits: { enabled: false } },
      scaling: { intervalSeconds: 0.1 },
      queues: { emails: { sla: { targetSeconds: 0.5 }, workers: { min: 0 } } },
      alerts: { channels: [world.channels.webhook, world.channels.pagerduty, world.channels.log] },
    };
    const managers = [1, 2, 3].map((host) =>
      createManager({ ...config, cluster: { hostId: `h${host}` } }, { log: world.log }),
    );
    try {
      for (const manager of managers) await manager.start();
      await managers[0].override("emails", { maxWorkers: 0 });
      await managers[0].enqueue("emails", "quick");
      await until(() => world.paged().length > 0 && world.hooked().length > 0);
      const leader = managers.find(({ id }) => id === world.hook.taken[0].body.data.host);
      await until(() => isDrained(leader));
      await leader.stop();
      await managers.find((manager) => manager !== leader).resetToNormal("emails");
      await until(() => world.paged().length > 1 && world.hooked().length > 1);
      assert.deepEqual([world.hooked(), world.paged()], [BOTH, ["trigger", "resolve"]]);
      assert.deepEqual(
        world.logged().filter((type) => BOTH.includes(type)),
        BOTH,
      );
    } finally {
      await Promise.all(managers.map((manager) => manager.stop()));
      await redis.stop();
    }
  }),
);

test(
  "millrace alerts test tries every channel, and fails if one does",
  withWorld(async (world) => {
    const config = { alerts: { channels: Object.values(world.channels) } };
    const cli = cliIn(folder({ "millrace.config.json": JSON.stringify(config) }));
    world.slack.answer = () => 403;
    const { code, stdout, stderr } = await cli.run(["alerts", "test"]);
    assert.equal(code, 1);
    assert.match(stdout, /slack +FAILED +answered 403/);
    assert.ok(!(stdout + stderr).includes(SLACK_PATH));
    assert.deepEqual([world.smtp.mails.length, world.hooked(), world.paged().length], [1, ["AlertTest"], 2]);
  }),
);
