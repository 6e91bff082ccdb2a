import assert from "node:assert/strict";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { it, test } from "node:test";
import { z } from "zod";
import { declareQueue } from "../../src/config/queues.ts";
import { getRecurring, listRecurring, removeRecurring } from "../../src/control/recurring/entries.ts";
import { recurringView } from "../../src/model/api/views.ts";
import { MillraceError } from "../../src/model/errors.ts";
import { folder, needs } from "../support/basics.ts";
import { redisServer } from "../support/manager.ts";
import { callRedis } from "../support/redis.ts";
import { catalogWith, HOUR, HOURLY, inEachWorld, intercepted, inWorld } from "./world.ts";

async function pagesOf(context, query) {
  const { recurring, nextCursor: cursor } = await listRecurring(context, query);
  return [recurring.map(({ id }) => id), ...(cursor ? await pagesOf(context, { ...query, cursor }) : [])];
}

inEachWorld("recurring jobs that are set at run time", (inWorld) => {
  it("are shown with their defaults and their next time, under any id", () =>
    inWorld(async ({ set, context }) => {
      for (const id of ["__proto__", 'a:b/"c"\0@😀']) {
        const view = await set(id, { cron: " 0  3 * * *", timeZone: "Asia/Tokyo", key: id, missed: null });
        const entry = { ...HOURLY, id, cron: "0 3 * * *", timeZone: "Asia/Tokyo", data: null, key: id };
        const rest = { missed: "once", overlap: "allow", nextRunAt: "2030-01-01T18:00:00.000Z" };
        assert.deepEqual(recurringView.parse(view), { ...entry, ...rest, origin: "api", error: null });
        assert.deepEqual(await getRecurring(context, id), view);
        assert.deepEqual([await removeRecurring(context, id), await removeRecurring(context, id)], [true, false]);
        await assert.rejects(getRecurring(context, id), { kind: "not-found" });
      }
    }));

  it("are refused by the field that is wrong, and nothing is stored", () =>
    inWorld(async (world) => {
      const typed = { name: "typed", schema: z.toJSONSchema(z.object({ to: z.string() })) };
      const group = declareQueue("group", { sources: ["one", "two"] });
      world.catalog = catalogWith({ queues: ["q", group], handlers: ["report", typed] });
      const wrong = [
        ["cron", { cron: "61 * * * *" }],
        ["cron", { cron: "0 0 30 2 *" }],
        ["timeZone", { timeZone: "Mars/Olympus" }],
        ["queue", { queue: "nowhere" }],
        ["queue", { queue: "group" }],
        ["name", { name: "reprot" }],
        ["data.to", { name: "typed", data: { to: 1 } }],
        ["data", { data: new Map() }],
        ["key", { key: "" }],
        ["key", { key: "k".repeat(201) }],
        ["overlap", { overlap: "never" }],
        ["priority", { priority: 1 }],
      ];
      for (const [field, fields] of wrong) await assert.rejects(world.set("r", fields), { kind: "invalid", field });
      for (const id of ["", "x".repeat(101), "\ud800"]) {
        await assert.rejects(world.set(id), { kind: "invalid", field: "id" });
      }
      for (const length of [16_383, 2 ** 21]) {
        const refusal = { kind: "too-large", field: "data", message: /the limit is 16384/ };
        await assert.rejects(world.set("r", { data: "x".repeat(length) }), refusal);
      }
      await assert.rejects(listRecurring(world.context, { cursor: "'" }), { kind: "invalid", field: "cursor" });
      assert.deepEqual(await listRecurring(world.context, {}), { recurring: [] });
    }));

  it("cannot take the id of one in the config, and give way to one that takes theirs", () =>
    inWorld(async (world) => {
      const { set, context, after, drain, lines } = world;
      await set("taken");
      world.catalog = catalogWith({ recurring: ["nightly", "taken"].map((id) => ({ ...HOURLY, id })) });
      await assert.rejects(set("nightly"), { kind: "conflict" });
      await assert.rejects(removeRecurring(context, "nightly"), { kind: "conflict" });
      assert.equal((await getRecurring(context, "nightly")).origin, "config");
      await after(HOUR);
      assert.deepEqual([await drain(), lines.map(({ recurring }) => recurring)], [[], ["taken"]]);
      assert.match((await listRecurring(context, {})).recurring[2].error, /the config now has/);
      assert.equal(await removeRecurring(context, "taken"), true);
    }));

  it("are not written when set again as they are, and keep their place when their data changes", () =>
    inWorld(async (world) => {
      const { set, store, clock, after, drain } = world;
      await set("r", { data: { at: new Date(0) } });
      clock.jump(50 * 60 + 5);
      const calls = [];
      world.context = world.contextOn(intercepted(store, (call, name) => calls.push(name) && call()));
      await set("r", { data: { at: new Date(0) }, timeZone: "UTC", key: null });
      assert.deepEqual(calls, ["get"]);
      await set("r", { data: 2 });
      await after(0);
      assert.equal((await store.jobs.get("q", "r@2030-01-01T01:00:00.000Z")).data, 2);
      await set("r", { data: 3 });
      await after(1);
      assert.deepEqual(await drain(), ["r@01:00:00"]);
    }));

  it("start afresh with a new line, but lose no occurrence that had just come due", () =>
    inWorld(async ({ set, clock, after, drain }) => {
      await Promise.all([set("prompt"), set("late")]);
      clock.jump(50 * 60 + 5);
      await set("prompt", { cron: "40 * * * *" });
      clock.jump(30 * 60);
      await set("late", { cron: "20,40 * * * *" });
      await after(0);
      assert.deepEqual(await drain(), ["prompt@01:00:00"]);
      await after(10 * 60);
      assert.deepEqual(await drain(), ["late@01:40:00", "prompt@01:40:00"]);
    }));

  it("lose no occurrence to a new line when the leader has yet to add the one before", () =>
    inWorld(async ({ set, store, clock, leader, after, drain }) => {
      await set("r", { cron: "*/10 * * * * *" });
      const down = intercepted(store, (call, name) =>
        name === "add" ? Promise.reject(new MillraceError("unavailable", "down")) : call(),
      );
      await after(10, leader(down));
      clock.jump(10);
      await set("r");
      assert.deepEqual(await drain(), ["r@00:10:10", "r@00:10:20"]);
    }));

  it("can be moved out of a queue that the store refuses, with the occurrence that was refused", () =>
    inWorld(async (world) => {
      const { set, store, clock, leader, after, drain } = world;
      const refusing = intercepted(store, (call, name, [jobs]) => {
        const isRefused = name === "add" && jobs.some(({ source }) => source === "other");
        return isRefused ? Promise.reject(new MillraceError("conflict", "not a queue")) : call();
      });
      world.context = world.contextOn(refusing);
      await set("aside", { queue: "other" });
      await after(50 * 60, leader(refusing));
      await set("aside");
      await after(0);
      assert.deepEqual(await drain(), ["aside@01:00:00"]);

      await set("due", { queue: "other", cron: "1 * * * *" });
      clock.jump(60);
      await set("due");
      await after(0);
      assert.deepEqual([await drain(), await drain("other")], [["due@01:01:00"], []]);
    }));

  it("are listed after the config's, in pages, and by source or group", () =>
    inWorld(async (world) => {
      const { set, context } = world;
      const queues = ["q", declareQueue("group", { sources: ["one", "two"] })];
      const recurring = [
        { ...HOURLY, id: "z" },
        { ...HOURLY, id: "y", queue: "two" },
      ];
      world.catalog = catalogWith({ queues, recurring });
      for (const [id, queue] of Object.entries({ a: "two", b: "q", c: "one", d: "q", e: "q" }))
        await set(id, { queue });
      await set("d", { queue: "one" });
      const listed = async (query) => (await pagesOf(context, query)).map((ids) => ids.join("")).join(" ");
      assert.equal(await listed({ limit: 3 }), "yza bcd e");
      assert.equal(await listed({ limit: 1, queue: "q" }), "z b e");
      assert.equal(await listed({ limit: 2, queue: "group" }), "yc da");
      assert.equal(await listed({ queue: "two" }), "ya");
      world.catalog = catalogWith();
      assert.equal(await listed({ queue: "one" }), "cd");
    }));

  it("are listed within a bound of bytes, and a small queue's without reading the others", () =>
    inWorld(async ({ set, setMany, context, contextOn, store }) => {
      await setMany(300, { data: "x".repeat(16_000) });
      await set("rare", { queue: "other" });
      const pages = await pagesOf(context, { limit: 1000 });
      assert.deepEqual([pages.length, new Set(pages.flat()).size, pages.flat().length], [2, 301, 301]);
      let read = 0;
      const counting = intercepted(store, async (call) => {
        const answer = await call();
        read += [answer].flat().length;
        return answer;
      });
      assert.deepEqual([await pagesOf(contextOn(counting), { queue: "other" }), read], [[["rare"]], 2]);
    }));
});

async function useAndRemove({ set, after, drain, context }) {
  await set("r");
  await after(50 * 60);
  await set("r", { queue: "other" });
  await removeRecurring(context, "r");
  await after(HOUR);
  assert.deepEqual([await drain(), await drain("other")], [["r@01:00:00"], []]);
}

test("a removed entry leaves nothing in SQLite", async () => {
  const path = join(folder(), "jobs.db");
  await inWorld({ type: "sqlite", path, durability: "normal" }, useAndRemove);
  const database = new DatabaseSync(path);
  const rows = database.prepare("SELECT key FROM documents UNION ALL SELECT key FROM document_times").all();
  database.close();
  assert.deepEqual(rows, []);
});

test(
  "a removed entry leaves nothing in Redis, and a full Redis takes only removals",
  needs("redis-server"),
  async (t) => {
    const { url, port } = await redisServer(t);
    const call = (...command) => callRedis({ port }, command);
    await inWorld({ type: "redis", url }, async (world) => {
      await useAndRemove(world);
      await world.set("r");
      await call("config", "set", "maxmemory", "1");
      await assert.rejects(world.set("more"), { kind: "unavailable" });
      assert.equal(await removeRecurring(world.context, "r"), true);
    });
    assert.deepEqual(await call("keys", "*recurring*"), []);
  },
);
