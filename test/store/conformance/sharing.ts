import assert from "node:assert/strict";
import { toNewBatch } from "../../../src/model/enqueue/new-batch.ts";
import { until } from "../../support/basics.ts";
import { completed, failed, idsOf, job, queueWith, released, retry } from "./kit.ts";

/** Watches, and returns a function that does something and then waits to be told of it. */
async function watching(kit, sources) {
  let heard = [];
  kit.jobs.watch(sources, ({ source, kind }) => heard.push(`${source} ${kind}`));
  // A driver may take a moment to subscribe.
  kit.jobs.watch(["probe"], () => heard.push("probe"));
  await until(async () => (await kit.add({ source: "probe" })) && heard.includes("probe"));
  return async (change, action) => {
    heard = [];
    await action();
    assert.ok(await until(() => heard.includes(change)));
  };
}

export function sharing(it) {
  for (const whose of ["its own", "another connection's"]) {
    it(`tells a watcher of ${whose} changes`, async (kit) => {
      const actor = whose === "its own" ? kit : await kit.connect();
      const hears = await watching(kit, ["q", "other"]);
      const next = async (outcome) => actor.settle((await actor.claim())[0], outcome);
      await hears("q jobs", () => actor.add("a"));
      await hears("q jobs", () => next(released));
      await hears("q jobs", () => next(retry(0)));
      await next(failed());
      await hears("q jobs", () => actor.jobs.retry("q", ["a"]));
      await hears("other jobs", () => next(completed("1", [job({ source: "other", delaySeconds: 600 })])));
      await actor.start("b");
      await hears("q cancelled", () => actor.jobs.cancel("q", "b"));
      await hears("q paused", () => actor.jobs.setPaused(["q"], true));
    });
  }

  it("tells a watcher of a resume, and of room under maxActive", async (kit) => {
    const queue = queueWith({ maxActive: 1 });
    const other = await kit.connect();
    await other.add("a", "b");
    const [lease] = await other.claim(1, queue);
    await other.jobs.setPaused(["q"], true);
    const hears = await watching(kit, ["q"]);
    await hears("q jobs", () => other.jobs.setPaused(["q"], false));
    await hears("q jobs", () => other.settle(lease, completed(), queue));
  });

  for (const whose of ["its own", "another connection's"]) {
    it(`tells a watcher of each job that ${whose} change lets in`, async (kit) => {
      const actor = whose === "its own" ? kit : await kit.connect();
      const queue = queueWith({ perKey: { maxActive: 1 } });
      // Each check has a source of its own, so that no earlier signal can pass for the one that it waits for.
      const check = async (source, jobs, change, changed = source) => {
        await actor.jobs.add(jobs.map((fields) => job({ source, ...fields })));
        const [lease] = await actor.claim(1, { ...queue, sources: [source] });
        const hears = await watching(kit, [changed]);
        await hears(`${changed} jobs`, () => change(lease, { ...queue, sources: [source] }));
      };
      const complete = (lease, its) => actor.settle(lease, completed(), its);
      await check("adds", [{}], () => actor.add({ source: "adds", key: "k" }));
      await check("keys", [{ key: "k" }, { key: "k" }], complete);
      await check("sequences", [{ sequence: "s" }, { sequence: "s", key: "k" }], complete);
      const { jobs } = toNewBatch("members", [job({ source: "members" })], job({ source: "ends" }));
      await check("members", jobs, complete, "ends");
      await check("promoted", [{}, { id: "a", delaySeconds: 600 }], () => actor.jobs.promote("promoted", "a"));
    });
  }

  it("tells nothing of other sources, or after the watch has ended", async (kit) => {
    const heard = [];
    kit.jobs.watch(["quiet"], (change) => change.source !== "quiet" && heard.push(change));
    kit.jobs.watch(["q"], (change) => heard.push(change))();
    const hears = await watching(kit, ["q"]);
    await hears("q jobs", () => kit.add("a"));
    assert.deepEqual(heard, []);
  });

  it("never gives one job to two connections", async (kit) => {
    const ids = await kit.add(...Array.from({ length: 200 }, () => ({})));
    const drain = async ({ claim }) => {
      const mine = [];
      for (let got = await claim(7); got.length > 0; got = await claim(7)) mine.push(...idsOf(got));
      return mine;
    };
    const claimed = await Promise.all([kit, await kit.connect(), await kit.connect()].map(drain));
    assert.deepEqual(claimed.flat().sort(), ids.sort());
  });

  it("keeps jobs, pauses and documents when it is closed and opened again", async ({ connect }) => {
    const first = await connect();
    await first.add("a");
    await first.jobs.setPaused(["q"], true);
    await first.store.control.put("space", "key", "1", { durable: true });
    await first.store.close();
    const second = await connect();
    assert.deepEqual(await second.claim(), []);
    await second.expectJob("a", { state: "waiting" });
    assert.equal((await second.store.control.get("space", "key")).json, "1");
  });

  it("is unavailable once closed", async ({ store, add, observe }) => {
    await store.close();
    await assert.rejects(add("a"), { kind: "unavailable" });
    await assert.rejects(observe(), { kind: "unavailable" });
  });

  it("can be observed through a read-only connection, which changes nothing", async (kit) => {
    const reader = await kit.connect({ readOnly: true });
    await kit.add("a");
    await reader.expectCounts({ waiting: 1 });
    await reader.expectJob("a", { state: "waiting" });
    await Promise.allSettled([reader.add("b"), reader.claim(), reader.store.control.put("space", "key", "1")]);
    await kit.expectCounts({ waiting: 1 });
    assert.deepEqual(await kit.store.control.list("space"), []);
  });

  it("admits either every manager or one at a time", async ({ store, connect }) => {
    const second = (await connect()).store;
    const first = await store.admitManager();
    assert.equal(await second.admitManager(), { shared: "shared", sole: "refused" }[first]);
    await store.close();
    assert.equal(await second.admitManager(), first);
  });
}
