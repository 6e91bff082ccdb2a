import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { needs, ROOT, until } from "../support/basics.ts";
import { sqliteStore, storeClient } from "../support/manager.ts";
import { assertDashboard, SLOW, serving } from "./support.ts";

test("an app mounts the routes, enqueues for good requests only, and ends by itself", {
  ...SLOW,
  ...needs("bun"),
}, async (t) => {
  const store = sqliteStore();
  const command = ["bun", join(ROOT, "examples/embedding/main.ts")];
  const app = await serving(t, command, ROOT, { MILLRACE_STORE: store }, "/millrace/readyz");
  await assertDashboard(`${app.url}/millrace`);
  const order = (item) => fetch(`${app.url}/orders/${item}`, { method: "POST" });
  const stream = await fetch(`${app.url}/millrace/v1/events/stream`);

  assert.equal((await order("caviar")).status, 409);
  const { orderId } = await (await order("tea")).json();
  const receipt = `${app.url}/millrace/v1/queues/emails/jobs/receipt-${orderId}`;
  await until(async () => (await (await fetch(receipt)).json()).startedAt);

  const [{ code, stderr }] = await Promise.all([app.stop(), stream.text().catch(() => {})]);
  assert.equal(code, 0, stderr);
  const { jobs } = await storeClient(t, store).listJobs("emails");
  assert.deepEqual(
    jobs.map(({ state, result }) => ({ state, result })),
    [{ state: "completed", result: { orderId } }],
  );
});
