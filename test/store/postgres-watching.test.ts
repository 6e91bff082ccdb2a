import assert from "node:assert/strict";
import { test } from "node:test";
import pg from "pg";
import { channelOf, readPayload } from "../../src/store/postgres/jobs/signals.ts";
import { needs, until } from "../support/basics.ts";
import { startPgBouncer } from "../support/postgres.ts";
import { sharedPostgres } from "../support/shared-postgres.ts";
import { recordingLog, tidily } from "../support/tidily.ts";
import { completed, helpers, job } from "./conformance/kit.ts";
import { onPostgres, open } from "./postgres-support.ts";

function watch(store, sources = ["q"]) {
  const heard = [];
  store.jobs.watch(sources, ({ source, kind }) => heard.push(`${source} ${kind}`));
  return heard;
}

/** A notification that stands for no change, so that no poll can tell of it. */
function hearsNotification({ query, schema }, heard) {
  heard.length = 0;
  return until(async () => {
    await query("SELECT pg_notify($1, '/cancelled q')", [channelOf(schema)]);
    return heard.includes("q cancelled");
  });
}

onPostgres("listens again after its connections are cut, and finds what it missed", async (place, keep) => {
  const name = `watch-${place.schema}`;
  const { lines, log } = recordingLog();
  const heard = watch(keep(await open({ url: `${place.url}&application_name=${name}` }, { log })));
  const other = keep(await open({ url: place.url }));
  await hearsNotification(place, heard);
  await place.query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1", [name]);
  await other.jobs.add([job()]);
  await until(() => heard.includes("q jobs"));
  await hearsNotification(place, heard);
  assert.doesNotMatch(lines.join(), /pooler/);
});

onPostgres("an add asks for no poll, and keeps silent only beside a transaction that does", async (place, keep) => {
  const store = keep(await open({ url: place.url }));
  const [listener, producer] = [0, 1].map(() => new pg.Client({ connectionString: place.url, ssl: false }));
  keep({ close: () => Promise.all([listener.end(), producer.end()]) });
  await Promise.all([listener.connect(), producer.connect()]);
  const heard = [];
  listener.on("notification", ({ payload }) => {
    const { changes, mayStandForOthers } = readPayload(payload);
    heard.push([changes[0].source, mayStandForOthers]);
  });
  await listener.query(`LISTEN "${channelOf(place.schema)}"`);
  await store.jobs.add([job({ source: "inbox" })]);
  await store.jobs.add([job({ source: "direct", id: "a" })]);
  // Its trigger, which would run at the commit, runs now, and so the transaction is about to notify for as long as it is open.
  await producer.query(`BEGIN; SET CONSTRAINTS ALL IMMEDIATE; SELECT "${place.schema}".enqueue('open', 'work', '1')`);
  await store.jobs.add([job({ source: "silent" })]);
  await producer.query("COMMIT");
  await until(() => heard.length >= 3);
  assert.deepEqual(heard, [
    ["inbox", false],
    ["direct", false],
    ["open", true],
  ]);
});

test(
  "behind PgBouncer in transaction mode, it notices that it hears nothing, polls, and works as ever",
  needs("postgres", "pgbouncer"),
  tidily(async (keep) => {
    const place = await sharedPostgres();
    const config = {
      url: keep(await startPgBouncer(place, { poolSize: 2 })).url,
      schema: place.schema,
      timeoutSeconds: 60,
    };
    const { lines, log } = recordingLog();
    const [store, other] = (await Promise.all([open(config, { log }), open(config)])).map(keep);
    const heard = watch(store);
    await until(() => /no notification arrives.*polling/.test(lines.join()));
    await other.jobs.add([job({ id: "a" })]);
    await until(() => heard.includes("q jobs"));
    const { claim, settle, expectJob } = helpers(store);
    assert.equal(await settle((await claim())[0], completed()), true);
    await expectJob("a", { state: "completed" });
    const causesOf = async (each) => (await each.check()).warnings.map(({ cause }) => cause).join();
    assert.match(await causesOf(store), /no notification arrives/);
    assert.doesNotMatch(await causesOf(keep(await open({ url: place.url }))), /notification/);
  }),
);
