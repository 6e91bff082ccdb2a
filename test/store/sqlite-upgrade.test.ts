import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { test } from "node:test";
import { gunzipSync } from "node:zlib";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { completed, job } from "./conformance/kit.ts";
import { child, newPath, query, withStores } from "./sqlite-support.ts";

const SAMPLE = gunzipSync(readFileSync(new URL("../compatibility/samples/format-1.sqlite.gz", import.meta.url)));

function formatOneFile() {
  const path = newPath();
  writeFileSync(path, SAMPLE);
  return path;
}

const formatOf = (path) => query(path, "PRAGMA user_version")[0][0];
const tablesOf = (path) => query(path, "SELECT type, name FROM sqlite_schema ORDER BY name");

test(
  "upgrades a format 1 file to the tables of a new one, and changes no job",
  withStores(async (open) => {
    const [path, fresh] = [formatOneFile(), newPath()];
    const jobs = query(path, "SELECT * FROM jobs");
    for (const each of [path, fresh]) await (await open(each)).store.close();
    assert.equal(formatOf(path), 2);
    assert.deepEqual(tablesOf(path), tablesOf(fresh));
    assert.deepEqual(query(path, "SELECT * FROM jobs"), jobs);
  }),
);

test(
  "reads a format 1 file without changing it",
  withStores(async (open) => {
    const path = formatOneFile();
    const { store, jobs } = await open(path, { readOnly: true });
    const [{ source }] = await jobs.unfinished();
    assert.ok((await jobs.list(source, {}, { limit: 10 })).jobs.length > 0);
    assert.deepEqual([await jobs.busiestKeys(source, 5), await jobs.openBatches(source, 5)], [[], []]);
    assert.deepEqual(await store.control.due("space", { limit: 5, untilMs: 0 }), []);
    await store.close();
    assert.deepEqual(readdirSync(dirname(path)), ["millrace.db"]);
    assert.ok(readFileSync(path).equals(SAMPLE));
  }),
);

test(
  "goes on reading a format 1 file when a writer upgrades it",
  withStores(async (open) => {
    const path = formatOneFile();
    const reader = await open(path, { readOnly: true });
    await reader.expectCounts({});
    const writer = await open(path);
    await writer.add("a", { key: "k" });
    await reader.expectCounts({ waiting: 2 });
    assert.deepEqual(await reader.jobs.busiestKeys("q", 5), [{ key: "k", queue: "q", waiting: 1, held: 0, active: 0 }]);
  }),
);

test(
  "leaves a whole format 1 file when it is killed in the middle of the upgrade",
  withStores(async (open) => {
    const path = formatOneFile();
    const before = [1, tablesOf(path), query(path, "SELECT * FROM jobs")];
    const [, signal] = await once(child("die-upgrading", path), "exit");
    assert.equal(signal, "SIGKILL");
    assert.ok(statSync(`${path}-wal`).size > 0);
    assert.deepEqual([formatOf(path), tablesOf(path), query(path, "SELECT * FROM jobs")], before);
    await (await open(path)).finish({ key: "k" });
    assert.deepEqual([formatOf(path), query(path, "PRAGMA integrity_check")], [2, [["ok"]]]);
  }),
);

test(
  "lets several processes upgrade one file at once",
  withStores(async (open) => {
    const path = formatOneFile();
    const exits = await Promise.all([1, 2, 3].map(() => once(child("add", path), "exit")));
    assert.deepEqual(
      exits.map(([code]) => code),
      [0, 0, 0],
    );
    await (await open(path)).expectCounts({ waiting: 60 });
  }),
);

test(
  "keeps unfinished tied jobs out of all that a format 1 process counts, claims or recovers",
  withStores(async (open) => {
    const path = newPath();
    const { add, claim, jobs, settle } = await open(path);
    await add({ key: "k" }, { key: "k" }, { key: "k", delaySeconds: 600 }, { sequence: "s" }, { sequence: "s" });
    await jobs.add(toNewBatch("q", [job()], job()).jobs);
    await settle((await claim(2))[0], completed());
    assert.deepEqual(query(path, "SELECT delayed, waiting, active, completed FROM sources"), [[0, 0, 0, 1]]);
    assert.deepEqual(query(path, "SELECT seq FROM jobs WHERE state <= 2"), []);
    for (const table of ["line", "leases", "due_counts"]) {
      assert.deepEqual(query(path, `SELECT source FROM ${table} WHERE abs(source) IN (SELECT id FROM sources)`), []);
    }
  }),
);
