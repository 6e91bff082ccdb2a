// A first attempt that completes and logs nothing must not pay for stories. The counts below were taken from each
// driver with no code for stories in it. Change one only for another cause, such as a new version of BullMQ's scripts.
import assert from "node:assert/strict";
import { StatementSync } from "node:sqlite";
import { test } from "node:test";
import { completed, helpers, queueWith } from "./conformance/kit.ts";
import { REDIS, withOwnServer } from "./redis-support.ts";
import { newPath, withStores } from "./sqlite-support.ts";

/** What it takes to add, claim and complete 100 jobs, once the store is warm. `tally` gives a running count. */
async function costOf(kit, tally) {
  await kit.store.admitManager("host");
  await kit.finish("warm");
  const before = await tally();
  await kit.add(...Array(100).fill({}));
  const leases = await kit.claim(100);
  await kit.jobs.settle(
    queueWith(),
    leases.map((lease) => ({ lease, outcome: completed() })),
  );
  return (await tally()) - before;
}

test(
  "SQLite runs no statement for the story of a plain job",
  withStores(async (open) => {
    const { run, all } = StatementSync.prototype;
    let statements = 0;
    const counted = (method) =>
      function (...values) {
        statements++;
        return method.apply(this, values);
      };
    Object.assign(StatementSync.prototype, { run: counted(run), all: counted(all) });
    try {
      assert.equal(await costOf(await open(newPath()), () => statements), 120);
    } finally {
      Object.assign(StatementSync.prototype, { run, all });
    }
  }),
);

test(
  "Redis runs no command for the story of a plain job",
  REDIS,
  withOwnServer(async ({ store, server }) => {
    const tally = async () => {
      const counts = (await server.call("INFO", "commandstats")).matchAll(/^cmdstat_(\w+):calls=(\d+)/gm);
      const ofJobs = [...counts].filter(([, name]) => !/^(info|ping|hello|time|select|eval|evalsha)$/.test(name));
      return ofJobs.reduce((sum, [, , calls]) => sum + Number(calls), 0);
    };
    assert.equal(await costOf(helpers(store), tally), 1647);
  }),
);
