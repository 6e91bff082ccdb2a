import assert from "node:assert/strict";
import { it } from "node:test";
import * as fc from "fast-check";
import { getRecurring, removeRecurring, setRecurring } from "../../src/control/recurring/entries.ts";
import { upcomingRunTimeRecurring } from "../../src/control/recurring/upcoming-entries.ts";
import { MillraceError } from "../../src/model/errors.ts";
import { catalogWith, HOUR, HOURLY, inEachWorld, intercepted } from "./world.ts";

const TO_ONE_O_CLOCK = 50 * 60;
const outage = () => new MillraceError("unavailable", "the store is down");

inEachWorld("the leader's work on run-time recurring jobs", (inWorld) => {
  it("adds each occurrence at its time, with its data and key", () =>
    inWorld(async ({ set, after, drain, store }) => {
      await set("r", { data: { kind: "sales" }, key: "acme" });
      await after(TO_ONE_O_CLOCK - 1);
      assert.deepEqual(await drain(), []);
      await after(1);
      const job = await store.jobs.get("q", "r@2030-01-01T01:00:00.000Z");
      assert.deepEqual([job.name, job.data, job.key, job.state], ["report", { kind: "sales" }, "acme", "waiting"]);
    }));

  it("obeys missed and overlap", () =>
    inWorld(async ({ set, after, drain, lines }) => {
      await Promise.all([set("once"), set("skip", { missed: "skip" }), set("alone", { overlap: "skip" })]);
      await after(5 * HOUR);
      await after(TO_ONE_O_CLOCK + 59);
      assert.deepEqual(await drain(), ["alone@05:00:00", "once@05:00:00", "once@06:00:00", "skip@06:00:00"]);
      await after(HOUR - 59);
      assert.deepEqual(await drain(), ["alone@07:00:00", "once@07:00:00", "skip@07:00:00"]);
      const said = lines.map(({ message, count }) => `${count} ${message}`).join();
      assert.match(said, /^3 a recurring job missed its time,1 a recurring job was left out[^,]*$/);
    }));

  it("follows a time zone through the hour that comes twice", () =>
    inWorld(async ({ set, clock, after, drain }) => {
      clock.jump((Date.parse("2030-10-26T23:45:00Z") - clock.nowMs()) / 1000);
      await set("daily", { cron: "30 2 * * *", timeZone: "Europe/Berlin" });
      await set("hourly", { cron: "30 * * * *", timeZone: "Europe/Berlin" });
      for (let quarter = 0; quarter < 8; quarter++) await after(15 * 60);
      assert.deepEqual(await drain(), ["daily@00:30:00", "hourly@00:30:00", "hourly@01:30:00"]);
    }));

  it("repeats nothing when the clock is set back, and is not stopped by one that was years ahead", () =>
    inWorld(async ({ set, after, drain, leader }) => {
      await set("r");
      await after(TO_ONE_O_CLOCK);
      await after(-600);
      await after(610);
      assert.deepEqual(await drain(), ["r@01:00:00"]);
      for (const [who, time] of [
        [undefined, "02"],
        [leader(), "03"],
      ]) {
        await after(1000 * 24 * HOUR);
        await drain();
        await after(-1000 * 24 * HOUR, who);
        await after(HOUR, who);
        assert.deepEqual(await drain(), [`r@${time}:00:00`]);
      }
    }));

  it("costs one query a cycle while nothing is due", () =>
    inWorld(async ({ setMany, after, leader, store }) => {
      await setMany(300);
      const calls = [];
      const counted = leader(intercepted(store, (call, name) => calls.push(name) && call()));
      await after(0, counted);
      calls.length = 0;
      for (let cycle = 0; cycle < 3; cycle++) await after(1, counted);
      assert.deepEqual(calls, ["due", "due", "due"]);
    }));

  it("holds the cycle for one batch, and misses nothing by being slow, even across a change of leader", () =>
    inWorld(async ({ setMany, after, drain, leader, store, clock, catalog, lines }) => {
      await setMany(800, { missed: "skip" });
      const sizes = [];
      const slow = intercepted(store, (call, name, [jobs]) => {
        if (name === "add") sizes.push(jobs.length) && clock.jump(45);
        return call();
      });
      const first = leader(slow);
      clock.jump(TO_ONE_O_CLOCK);
      await first.enqueueDue(catalog);
      await first.stop();
      assert.deepEqual(sizes, [250]);
      await after(0, leader(slow));
      const ran = await drain();
      assert.deepEqual([sizes, ran.length, new Set(ran).size, lines], [[250, 250, 250, 50], 800, 800, []]);
    }));

  it("takes a long gap in the middle of a backlog for an outage, and says so in one line", () =>
    inWorld(async ({ setMany, after, drain, leader, clock, catalog, lines }) => {
      await setMany(600, { missed: "skip" });
      const first = leader();
      clock.jump(TO_ONE_O_CLOCK);
      await first.enqueueDue(catalog);
      await first.stop();
      await after(HOUR / 2);
      assert.deepEqual([(await drain()).length, lines.map(({ count }) => count)], [250, [350]]);
    }));

  it("reports entries whose handler or queue has gone before their time, goes past them, and takes them up again", () =>
    inWorld(async (world) => {
      const { set, setMany, after, drain, lines, context } = world;
      await setMany(300, { name: "sync" });
      await Promise.all([set("elsewhere", { queue: "other" }), set("sound")]);
      world.catalog = catalogWith({ queues: ["q"], handlers: ["report"] });
      await after(0);
      assert.deepEqual([lines.length, lines[0].count], [1, 301]);
      assert.match((await getRecurring(context, "r7")).error, /"sync" is not an exported handler/);
      await after(TO_ONE_O_CLOCK);
      for (let cycle = 0; cycle < 70; cycle++) await after(1);
      assert.deepEqual([await drain(), lines.length], [["sound@01:00:00"], 2]);
      world.catalog = catalogWith();
      await after(1);
      assert.deepEqual([(await drain()).length, await drain("other")], [300, ["elsewhere@01:00:00"]]);
    }));

  it("goes past a queue that the store refuses, and a time zone that only another host knows", () =>
    inWorld(async ({ set, after, drain, leader, store, lines }) => {
      await Promise.all([set("refused", { queue: "other" }), set("sound"), set("foreign")]);
      const { key, json } = await store.control.get("recurring-entry", "foreign");
      const change = { space: "recurring-entry", key, json: json.replaceAll("UTC", "Mars/Olympus"), dueAtMs: 0 };
      await store.control.write([[change]]);
      const refusing = intercepted(store, (call, name, [jobs]) => {
        const isRefused = name === "add" && jobs.some(({ source }) => source === "other");
        return isRefused ? Promise.reject(new MillraceError("conflict", "not a queue")) : call();
      });
      await after(TO_ONE_O_CLOCK, leader(refusing));
      assert.deepEqual([await drain(), lines[0].recurring], [["sound@01:00:00"], "foreign"]);
      await after(300);
      assert.deepEqual(await drain("other"), ["refused@01:00:00"]);
    }));

  it("neither loses nor doubles an occurrence after a crash at any step, even if the entry then moves", async () => {
    for (let fatalStep = 0; fatalStep < 12; fatalStep++) {
      await inWorld(async ({ set, store, leader, after, drain }) => {
        await set("r", { overlap: "skip" });
        let steps = 0;
        const step = () => {
          if (steps++ >= fatalStep) throw outage();
        };
        const doomed = intercepted(store, async (call) => {
          step();
          return call().finally(step);
        });
        await after(TO_ONE_O_CLOCK, leader(doomed));
        const early = await drain();
        if (fatalStep % 2 === 1) await set("r", { queue: "other" });
        await after(HOUR / 2);
        assert.deepEqual([...early, ...(await drain()), ...(await drain("other"))], ["r@01:00:00"], `${fatalStep}`);
      });
    }
  });

  it("adds each occurrence once, however two leaders and a client interleave or fail", async () => {
    const failures = fc.array(fc.constantFrom("no", "no", "no", "before", "after"), { maxLength: 60, size: "max" });
    const edits = fc.array(fc.record({ queue: fc.constantFrom("q", "other"), data: fc.nat(1) }), { minLength: 6 });
    const often = { ...HOURLY, cron: "*/10 * * * * *" };
    const property = fc.asyncProperty(fc.scheduler(), failures, edits, (scheduler, planned, edited) =>
      inWorld(async ({ set, store, clock, leader, after, drain, contextOn, context }) => {
        const [ran, plan] = [[], [...planned]];
        const drainBoth = async () => ran.push(...(await drain()), ...(await drain("other")));
        await Promise.all(["edited", "plain", "removed"].map((id) => set(id, often)));
        // One call at a time, so that the seed alone decides their order.
        const flaky = intercepted(store, async (call, name) => {
          const done = Promise.withResolvers();
          await scheduler.schedule(Promise.resolve(), name, undefined, async (resume) => {
            await resume();
            await done.promise;
          });
          try {
            const failure = plan.pop();
            if (failure === "before") throw outage();
            const answer = await call();
            if (name === "add") await drainBoth();
            if (failure === "after") throw outage();
            return answer;
          } finally {
            done.resolve();
          }
        });
        const [leaders, client] = [[leader(flaky), leader(flaky)], contextOn(flaky)];
        const unlessDown = (error) => assert.equal(error.kind, "unavailable");
        for (let round = 0; round < 6; round++) {
          clock.jump(7);
          const work = leaders.map((each) => after(0, each));
          work.push(setRecurring(client, "edited", { ...often, ...edited[round] }).catch(unlessDown));
          if (round === 2) work.push(removeRecurring(client, "removed").catch(unlessDown));
          await scheduler.waitFor(Promise.all(work));
          if (round === 2) await removeRecurring(context, "removed");
        }
        await after(0);
        await drainBoth();
        const timesOf = (id) => ran.flatMap((each) => (each.startsWith(id) ? [each.slice(-2)] : [])).sort();
        assert.equal(`${timesOf("edited")} ${timesOf("plain")}`, "10,20,30,40 10,20,30,40");
        assert.match(timesOf("removed").join(), /^(10(,20)?)?$/);
        await assert.rejects(getRecurring(context, "removed"), { kind: "not-found" });
      }),
    );
    await fc.assert(property, { seed: 11, numRuns: 20 });
  });

  it("tells scaling what is coming, by source, without entries that are set aside", () =>
    inWorld(async (world) => {
      const { set, setMany, after, store, clock } = world;
      await setMany(3, { cron: "15 * * * *" });
      await Promise.all([set("far"), set("broken", { cron: "15 * * * *", name: "sync" })]);
      await set("frequent", { cron: "*/2 * * * *", queue: "other" });
      world.catalog = catalogWith({ handlers: ["report"] });
      const upcoming = upcomingRunTimeRecurring(store.control);
      const seenAfter = async (seconds) => {
        await after(seconds);
        const bySource = await upcoming(["q", "other"], clock.nowMs());
        return [...bySource].map(([source, jobs]) => `${source} ${jobs.map((each) => Object.values(each))}`);
      };
      assert.deepEqual(await seenAfter(0), ["q 300,3", "other 120,1"]);
      assert.deepEqual(await seenAfter(1), ["q 299,3", "other 119,1"]);
      assert.deepEqual(await seenAfter(299), ["q ", "other 60,1"]);
    }));
});
