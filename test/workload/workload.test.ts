import assert from "node:assert/strict";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import config from "../../examples/workload/millrace.config.ts";
import { CALLS_A_SECOND, startCrm } from "../../examples/workload/services/crm.ts";
import { startDatabase } from "../../examples/workload/services/database.ts";
import { startMailbox } from "../../examples/workload/services/mailbox.ts";
import { ok, SLOW } from "../ship/support.ts";
import { ROOT, RUNTIME, until } from "../support/basics.ts";
import { atEnd, finished, onEachStore, startManager } from "../support/manager.ts";

const EXAMPLE = join(ROOT, "examples/workload");

async function startWorkload(t, store, { beforeAnswer, isBusy, queues } = {}) {
  const [database, mailbox, crm] = [await startDatabase(beforeAnswer), await startMailbox(), await startCrm(isBusy)];
  const addresses = { DATABASE_URL: database.url, SMTP_URL: mailbox.url, CRM_URL: crm.url };
  Object.assign(process.env, addresses);
  atEnd(t, () => {
    for (const service of [database, mailbox, crm]) service.close();
    for (const name of Object.keys(addresses)) delete process.env[name];
  });
  const handlers = join(EXAMPLE, "jobs.ts");
  const manager = await startManager(t, { ...config, store, handlers, queues: { ...config.queues, ...queues } });
  return { manager, database, mailbox, crm };
}

const forUsers = (name, length) => Array.from({ length }, (_, index) => ({ name, data: { userId: index + 1 } }));
const completed = (manager, queue, count) => until(async () => (await manager.queue(queue)).jobs.completed === count);

onEachStore("the example workload", (newStore) => {
  test("leaves no connection open after scaling from 0 to 20 workers and back", SLOW, async (t) => {
    // No query is answered until 20 are waiting, and each worker asks one at a time.
    const allBusy = Promise.withResolvers();
    let queries = 0;
    const beforeAnswer = () => {
      if (++queries === 20) allBusy.resolve();
      return allBusy.promise;
    };
    const emails = { ...config.queues.emails, sla: { targetSeconds: 0.3 } };
    const { manager, database, mailbox, crm } = await startWorkload(t, await newStore(t), {
      beforeAnswer,
      queues: { emails },
    });
    assert.equal(database.counts.opened, 0);

    await manager.enqueueMany("emails", forUsers("welcome", 40));
    await allBusy.promise;
    await until(() => database.sockets.size === 40);
    await completed(manager, "emails", 40);
    assert.equal(new Set(mailbox.recipients).size, 40);

    await completed(manager, "crm", 40);
    await until(async () => (await manager.queues()).every(({ workers }) => workers.current === 0), 120);
    await until(() => database.sockets.size + mailbox.sockets.size + crm.sockets.size === 0);
    // A thread that ends drops its sockets anyway. Only `teardown` says goodbye.
    assert.equal(database.counts.quit, database.counts.opened);
  });

  test("never calls the API more often than it allows", async (t) => {
    // Slow queries hold some calls back, so that they arrive together with those of the next second.
    const beforeAnswer = (userId) => userId % 8 === 0 && setTimeout(900);
    const { manager, crm } = await startWorkload(t, await newStore(t), { beforeAnswer });
    await manager.enqueueMany("crm", forUsers("syncContact", 30));
    await completed(manager, "crm", 30);
    const inSecondFrom = (first) => crm.calls.filter(({ atMs }) => atMs >= first.atMs && atMs < first.atMs + 1000);
    assert.ok(Math.max(...crm.calls.map((call) => inSecondFrom(call).length)) <= CALLS_A_SECOND);
    assert.equal(crm.calls.length, 30);
  });

  test("waits out a 429 without using up a try", async (t) => {
    let refusals = 1;
    const { manager, crm } = await startWorkload(t, await newStore(t), { isBusy: () => refusals-- > 0 });
    const job = await finished(
      manager,
      await manager.enqueue("crm", "syncContact", { userId: 1 }, { tries: 1 }),
      "crm",
    );
    assert.deepEqual([job.state, job.attempts], ["completed", 1]);
    assert.deepEqual(
      crm.calls.map(({ status }) => status),
      [429, 204],
    );
    assert.ok(crm.calls[1].atMs - crm.calls[0].atMs >= 990);
  });

  test("carries on with the report from its checkpoint", async (t) => {
    const asked = [];
    const reports = { ...config.queues.reports, jobs: { backoffSeconds: 0.01 } };
    const beforeAnswer = (fromId) => {
      if (asked.push(fromId) === 3) throw new Error("the connection breaks");
    };
    const { manager } = await startWorkload(t, await newStore(t), { beforeAnswer, queues: { reports } });
    const job = await finished(manager, await manager.enqueue("reports", "nightlyReport"), "reports");
    assert.deepEqual(job.result, { "example.org": 50, "example.com": 150 });
    assert.deepEqual(asked.slice(0, 5), [1, 26, 51, 51, 76]);
    assert.deepEqual([job.attempts, job.progress], [2, { lastUserId: 200 }]);
    assert.ok((await manager.queue("reports")).recurring[0].nextRunAt);
  });
});

test("the example workload runs to its end with one command", async () => {
  const output = await ok([...RUNTIME, join(EXAMPLE, "main.ts")], ROOT, { MILLRACE_PORT: "0" });
  assert.match(output, /Mails received: +60\nImages resized: +3\nContacts in the CRM: +60,/);
  assert.match(output, /(\d+) opened, \1 closed/);
});
