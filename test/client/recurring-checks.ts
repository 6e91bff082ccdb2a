// The part of suite.ts about recurring jobs that are made at run time.
import assert from "node:assert/strict";
import { MAX_RECURRING_DATA_BYTES } from "../../src/control/recurring/documents.ts";
import { catalogOf } from "../api/support.ts";

const ENTRY = { cron: "0 3 * * *", queue: "emails", name: "send" };

export function recurringChecks(check) {
  check("a recurring job is set, replaced and removed, and takes no room in the audit trail", async (client) => {
    const first = await client.setRecurring("a", { ...ENTRY, data: { token: "s3cret", at: new Date(0) }, key: "acme" });
    assert.deepEqual([first.key, first.data.at, first.origin], ["acme", "1970-01-01T00:00:00.000Z", "api"]);
    assert.match(first.nextRunAt, /T03:00:00/);
    for (let times = 0; times < 2; times++) await client.setRecurring("a", { ...ENTRY, queue: "sms", timeZone: null });
    const { queue, key, data } = await client.getRecurring("a");
    assert.deepEqual([queue, key, data], ["sms", null, null]);
    assert.deepEqual([await client.removeRecurring("a"), await client.removeRecurring("a")], [true, false]);
    assert.equal(await client.getRecurring("a"), undefined);
    assert.deepEqual((await client.events({ type: "OperatorActed" })).events, []);
  });

  check("recurring jobs are reached whatever text their ids are, and are listed in pages", async (client) => {
    const ids = [".", "..", "a/b", "%", "-", " ", "a+b&id=c", "\0", "__proto__", "a:b", "😀"];
    for (const id of ids) await client.setRecurring(id, { ...ENTRY, queue: "sms", data: id });
    await client.setRecurring("elsewhere", { ...ENTRY, data: "\n".repeat(MAX_RECURRING_DATA_BYTES / 2 - 1) });
    const seen = [];
    let cursor = null;
    do {
      const page = await client.listRecurring({ queue: "notices", limit: 4, cursor });
      seen.push(...page.recurring.map(({ id }) => id));
      cursor = page.nextCursor;
    } while (cursor);
    assert.deepEqual(seen.sort(), ids.toSorted());
    for (const id of ids) {
      assert.equal((await client.getRecurring(id)).data, id);
      assert.equal(await client.removeRecurring(id), true);
    }
    assert.equal((await client.listRecurring()).recurring.length, 1);
  });

  const configured = { ...ENTRY, id: "nightly", timeZone: "UTC", missed: "once", overlap: "allow" };
  check(
    "a wrong recurring job is refused with its field, and one of the config cannot be changed",
    async (client) => {
      for (const [id, changes, kind, field] of [
        ["", {}, "invalid", "id"],
        ["\ud800", {}, "invalid", "id"],
        ["x".repeat(101), {}, "invalid", "id"],
        ["a", { cron: "every day" }, "invalid", "cron"],
        ["a", { timezone: "UTC" }, "invalid", "timezone"],
        ["a", { queue: "nope" }, "invalid", "queue"],
        ["a", { name: "resize", data: {} }, "invalid", "data.url"],
        ["a", { data: new Map() }, "invalid", "data"],
        ["a", { data: "x".repeat(MAX_RECURRING_DATA_BYTES) }, "too-large", "data"],
        ["nightly", {}, "conflict", "id"],
      ]) {
        await assert.rejects(client.setRecurring(id, { ...ENTRY, ...changes }), { kind, field }, field);
      }
      await assert.rejects(client.removeRecurring("nightly"), { kind: "conflict" });
      await assert.rejects(client.listRecurring({ cursor: "nonsense" }), { kind: "invalid", field: "cursor" });
      const { recurring } = await client.listRecurring();
      assert.deepEqual([recurring.length, recurring[0].origin, (await client.events()).events], [1, "config", []]);
    },
    { catalog: catalogOf({ recurring: [configured] }) },
  );
}
