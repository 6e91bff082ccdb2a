import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { recurringSchema } from "../../src/config/schema/recurring.ts";
import { recurringJobs } from "../../src/control/recurring/configured.ts";
import { openStore } from "../../src/store/open.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { silentLogger } from "../../src/util/log.ts";
import { queueConfig } from "../support/basics.ts";

const HOUR = 3600;
const queue = queueConfig("q", { jobs: { dedupeSeconds: 0, leaseSeconds: 86_400 } });
const catalog = { queues: [queue], jobNames: ["report"] };

/** The store, with `around` put around each call that recurring jobs make. */
function intercepted(store, around) {
  const wrap = (port, names) =>
    Object.fromEntries(names.map((name) => [name, (...args) => around(() => port[name](...args))]));
  return {
    nowMs: () => store.nowMs(),
    jobs: wrap(store.jobs, ["add", "get"]),
    control: wrap(store.control, ["get", "put"]),
  };
}

/** A real store at ten past midnight, and managers whose job is hourly unless `entry` says otherwise. */
async function inWorld(entry, use) {
  const clock = new VirtualClock("2030-01-01T00:10:00Z");
  const store = await openStore({ type: "sqlite", path: ":memory:", durability: "normal" }, { clock });
  const lines = [];
  const note = (message, fields) => lines.push(`${message} ${JSON.stringify(fields)}`);
  const log = { ...silentLogger, warn: note, error: note };
  const manager = ({ entries = [entry], ...options } = {}) => {
    const jobs = recurringSchema.parse(
      entries.map((each) => ({ id: "r", cron: "0 * * * *", queue: "q", name: "report", ...each })),
    );
    return recurringJobs({ store, jobs, catalog, log, ...options });
  };
  /** Runs what is waiting and removes it, so that only the memory of its id can stop a double. Gives the times. */
  const drain = async () => {
    const { jobs } = await store.jobs.claim(queue, 1000);
    const outcome = { kind: "completed", resultJson: "null", followUps: [] };
    await store.jobs.settle(
      queue,
      jobs.map((lease) => ({ lease, outcome })),
    );
    await store.jobs.remove(
      "q",
      jobs.map(({ id }) => id),
    );
    return jobs.map(({ id }) => id.slice(13, 21)).sort();
  };
  const first = manager();
  const after = async (seconds, who = first) => {
    clock.jump(seconds);
    await who.enqueueDue();
  };
  try {
    await first.enqueueDue();
    await use({ store, clock, lines, manager, drain, after });
  } finally {
    await store.close();
  }
}

test("a new job waits for its first occurrence, which carries its name, data and key", () =>
  inWorld({ data: { kind: "sales" }, key: "acme" }, async ({ store, after, drain }) => {
    await after(50 * 60 - 1);
    assert.deepEqual(await drain(), []);
    await after(1);
    const job = await store.jobs.get("q", "r@2030-01-01T01:00:00.000Z");
    assert.deepEqual([job.name, job.data, job.key, job.state], ["report", { kind: "sales" }, "acme", "waiting"]);
  }));

test("between occurrences the store is not asked", () =>
  inWorld({}, async ({ store, manager, after }) => {
    const idle = manager({ store: intercepted(store, (call) => calls.push(call) && call()) });
    const calls = [];
    for (let cycle = 0; cycle < 100; cycle++) await after(1, idle);
    assert.equal(calls.length, 1);
  }));

test("after an outage only the latest missed occurrence runs, and that is logged", () =>
  inWorld({}, async ({ manager, after, drain, lines }) => {
    await after(400 * 24 * HOUR + 5 * HOUR, manager());
    await after(0, manager());
    assert.deepEqual(await drain(), ["05:00:00"]);
    assert.match(lines.join(), /missed its time.*2030-01-01T01:00/);
  }));

test("missed: skip runs none of them, but still one that is under a minute late", () =>
  inWorld({ missed: "skip" }, async ({ manager, after, drain }) => {
    await after(5 * HOUR);
    assert.deepEqual(await drain(), []);
    await after(50 * 60 + 59);
    assert.deepEqual(await drain(), ["06:00:00"]);
    await after(HOUR + 200, manager({ intervalSeconds: 300 }));
    assert.deepEqual(await drain(), ["07:00:00"]);
  }));

test("a short failover loses no occurrence of a frequent job", () =>
  inWorld({ cron: "*/5 * * * * *" }, async ({ manager, after, drain }) => {
    await after(16, manager());
    assert.deepEqual(await drain(), ["00:10:05", "00:10:10", "00:10:15"]);
  }));

test("overlap: skip leaves occurrences out until the one before has finished", () =>
  inWorld({ overlap: "skip" }, async ({ manager, after, drain, lines }) => {
    await after(50 * 60);
    await after(HOUR, manager());
    await after(HOUR);
    assert.deepEqual(await drain(), ["01:00:00"]);
    await after(HOUR);
    assert.deepEqual(await drain(), ["04:00:00"]);
    assert.equal(lines.filter((line) => line.includes("left out")).length, 2);
  }));

test("a changed cron line starts afresh", () =>
  inWorld({}, async ({ manager, after, drain }) => {
    const changed = manager({ entries: [{ cron: "20 * * * *" }] });
    await after(30 * 60, changed);
    await after(40 * 60, changed);
    assert.deepEqual(await drain(), ["01:20:00"]);
  }));

test("a clock set back repeats nothing, and one that was years ahead stops nothing", () =>
  inWorld({}, async ({ after, drain }) => {
    await after(50 * 60);
    assert.deepEqual(await drain(), ["01:00:00"]);
    await after(-600);
    await after(610);
    assert.deepEqual(await drain(), []);
    await after(1000 * 24 * HOUR);
    await drain();
    await after(-1000 * 24 * HOUR);
    await after(HOUR);
    assert.deepEqual(await drain(), ["02:00:00"]);
  }));

test("a name with no handler is reported at start, once, and holds up no other job", () =>
  inWorld({}, async ({ manager, after, drain, lines }) => {
    const both = manager({ entries: [{ id: "x", name: "reprot" }, {}] });
    await after(0, both);
    assert.match(lines.join(), /reprot.*did you mean/);
    await after(50 * 60, both);
    assert.deepEqual([await drain(), lines.length], [["01:00:00"], 1]);
  }));

test("a crash before or after any store call neither loses nor doubles an occurrence, however long the restart", async () => {
  for (let fatalStep = 0; fatalStep < 10; fatalStep++) {
    await inWorld({ overlap: "skip" }, async ({ store, manager, after, drain }) => {
      let steps = 0;
      const step = () => assert.ok(steps++ < fatalStep, "crashed");
      const doomed = intercepted(store, async (call) => {
        step();
        return call().finally(step);
      });
      await after(50 * 60, manager({ store: doomed }));
      const early = await drain();
      await after(HOUR / 2, manager());
      assert.deepEqual([...early, ...(await drain())], ["01:00:00"], `step ${fatalStep}`);
    });
  }
});

test("however the calls of three managers interleave or fail, each occurrence runs once", async () => {
  const failures = fc.array(fc.constantFrom("no", "no", "no", "before", "after"), { maxLength: 30 });
  await fc.assert(
    fc.asyncProperty(fc.scheduler(), failures, (scheduler, planned) =>
      inWorld({ cron: "*/10 * * * * *" }, async ({ store, clock, manager, drain }) => {
        const [ran, plan] = [[], [...planned]];
        const flaky = intercepted(store, async (call) => {
          await scheduler.schedule(Promise.resolve());
          const failure = plan.pop();
          assert.notEqual(failure, "before");
          const answer = await call();
          ran.push(...(await drain()));
          assert.notEqual(failure, "after");
          return answer;
        });
        const managers = [1, 2, 3].map(() => manager({ store: flaky }));
        for (let round = 0; round < 6; round++) {
          clock.jump(7);
          await scheduler.waitFor(Promise.all(managers.map((each) => each.enqueueDue())));
        }
        await manager().enqueueDue();
        assert.deepEqual([...ran, ...(await drain())].sort(), ["00:10:10", "00:10:20", "00:10:30", "00:10:40"]);
      }),
    ),
    { seed: 7, numRuns: 40 },
  );
});
