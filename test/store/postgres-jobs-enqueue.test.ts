import assert from "node:assert/strict";
import * as fc from "fast-check";
import { declareQueue } from "../../src/config/queues.ts";
import { summaryOf, toNewJob } from "../../src/model/enqueue/new-job.ts";
import { MAX_DATA_BYTES, MAX_DELAY_SECONDS } from "../../src/model/limits.ts";
import { addInTransaction } from "../../src/store/postgres/jobs/index.ts";
import { CURRENT, sharedState } from "../../src/store/state.ts";
import { helpers } from "./conformance/kit.ts";
import { connect } from "./postgres-jobs-support.ts";
import { onPostgres, open } from "./postgres-support.ts";

const changed = (definition, fields) => ({ ...definition, config: { ...definition.config, ...fields } });
const CATALOG = {
  queues: [
    declareQueue("q", { jobs: { dedupeSeconds: 7 } }),
    declareQueue("group", { sources: ["urgent", "bulk"] }),
    changed(declareQueue("watched", {}), { observe: true }),
    changed(declareQueue("php", {}), { observe: true, reader: "laravel" }),
  ],
  handlers: [{ name: "work", schema: { description: "\0\0 \\u0000 \\\0 \ud800" } }, { name: 'é"\n' }],
  acceptsAnyName: false,
  recurring: [],
  maxWorkers: null,
};
const SQL_STATES = { invalid: "22023", "not-found": "42704", "too-large": "54000" };

async function setUp(server, keep, catalog = CATALOG) {
  const store = keep(await open({ url: server.url, timeoutSeconds: 60 }));
  if (catalog) await sharedState(store.control).catalog.put(CURRENT, catalog);
  const rows = await connect(server.connection, keep);
  const enqueue = async (queue, name, data = null, options = {}) => {
    const values = [queue, name, JSON.stringify(data), JSON.stringify(options)];
    return (await rows(`SELECT ${server.schema}.enqueue($1, $2, $3, $4) AS id`, values))[0].id;
  };
  return { ...helpers(store), rows, enqueue };
}

/** Both ways in must refuse a request in the same words, or else append the same row. Returns whether they took it. */
async function compare({ rows, enqueue }, schema, queue, name, data, options) {
  const appended = async (add) => {
    await rows("BEGIN");
    try {
      await add();
      const [{ number, xid, id, ...row }] = await rows(`SELECT * FROM ${schema}.inbox`);
      return { ...row, id: options.id && id, data: JSON.parse(row.data), options: JSON.parse(row.options) };
    } catch (error) {
      const message = error.message.replace(/; did you mean .*/s, "");
      return { message, field: error.field ?? error.column, state: SQL_STATES[error.kind] ?? error.code };
    } finally {
      await rows("ROLLBACK");
    }
  };
  const check = () => toNewJob(summaryOf(CATALOG), queue, { name, data, ...options });
  const expected = await appended(async () => addInTransaction(rows, `"${schema}"`, [check()]));
  assert.deepEqual(await appended(() => enqueue(queue, name, data, options)), expected);
  return !("message" in expected);
}

const mostly = (good, ...others) => fc.oneof({ weight: 5, arbitrary: good }, fc.constantFrom(...others));
const JUNK = [null, true, [], {}, "5", -1];
const text = mostly(fc.constantFrom("a", 'b"\\\n\x01\x7f', "😀".repeat(200)), "", "x".repeat(201), 1, ...JUNK);
const seconds = mostly(fc.constantFrom(0, 0.001, 1.5, 60), 0.0001, MAX_DELAY_SECONDS, MAX_DELAY_SECONDS + 1, ...JUNK);
const whole = mostly(fc.constantFrom(1, 7, 10_000), 0, 1.5, 10_001, 2_097_151, 2_097_152, ...JUNK);
const keysOf = (count) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`k${index}`, "v"]));
const isoTime = fc
  .tuple(
    mostly(
      fc.constantFrom("2027-03-03", "2028-02-29", "1969-12-31"),
      "0000-01-01",
      "2027-02-29",
      "2027-13-01",
      "2027-01-00",
      "9999-01-01",
    ),
    mostly(
      fc.constantFrom("T10:00", " 10:00:59", "t23:59:59.9999"),
      "",
      "T24:00",
      "T24:01",
      "T10:60",
      "T10:00:60",
      "T10",
    ),
    mostly(fc.constantFrom("", "Z", "z", "+02", "-0230", " 05:45"), "+23:59", "+25:00", "+01:60", " ", "UTC"),
  )
  .map((parts) => parts.join(""));
const OPTIONS = {
  id: text,
  key: text,
  sequence: text,
  ifExists: mostly(fc.constantFrom("keep", "replace"), "other", ...JUNK),
  delaySeconds: seconds,
  timeoutSeconds: seconds,
  backoffSeconds: seconds,
  priority: whole,
  tries: whole,
  runAt: mostly(isoTime, 0, 1.8e12, 1_800_000_000_000.5, " 1800000000000 ", 1.8e9, 9e14, "soon", ...JUNK),
  debounce: mostly(
    fc.record({ key: text, seconds, maxSeconds: seconds }, { requiredKeys: ["key", "seconds"] }),
    ...[{ key: "k" }, { key: "k", seconds: 1, wait: 1 }, null, "k", {}],
  ),
  meta: mostly(
    fc.constantFrom({}, { a: "", "é ": ": , " }, keysOf(32), { a: "x".repeat(4088) }),
    ...[keysOf(33), { a: "x".repeat(4089) }, { a: 1 }, { a: null }, { "": "a" }, null, [], "a"],
  ),
  delay: fc.constant(1),
};
const options = fc
  .subarray(Object.keys(OPTIONS), { maxLength: 3 })
  .chain((names) => fc.record(Object.fromEntries(names.map((name) => [name, OPTIONS[name]]))));
const nested = (depth) => JSON.parse(`${"[".repeat(depth)}1${"]".repeat(depth)}`);

onPostgres("millrace.enqueue takes and refuses what toNewJob does, in the same words", async (server, keep) => {
  const kit = await setUp(server, keep);
  const queue = mostly(fc.constantFrom("q", "q", "bulk", "watched"), "group", "php", "unknown");
  const name = mostly(fc.constantFrom("work", 'é"\n'), "wrok", "", "x".repeat(201));
  const data = mostly(fc.constantFrom(null, { a: [1.5, "é \\"] }), nested(100), nested(101));
  const answers = [];
  const property = fc.asyncProperty(queue, name, data, options, async (...request) => {
    answers.push(await compare(kit, server.schema, ...request));
  });
  await fc.assert(property, { seed: 1, numRuns: 600 });
  const times = fc.asyncProperty(OPTIONS.runAt, async (runAt) => {
    await compare(kit, server.schema, "q", "work", null, { runAt });
  });
  await fc.assert(times, { seed: 1, numRuns: 150 });
  assert.ok(answers.filter(Boolean).length > 100 && answers.filter((isTaken) => !isTaken).length > 100);
});

onPostgres("millrace.enqueue measures data as JSON without spaces", async (server, keep) => {
  const kit = await setUp(server, keep);
  const ofBytes = (bytes) => ({ a: [1, 2], b: '", '.padEnd(bytes - 19, "x") });
  assert.equal(await compare(kit, server.schema, "q", "work", ofBytes(MAX_DATA_BYTES), {}), true);
  assert.equal(await compare(kit, server.schema, "q", "work", ofBytes(MAX_DATA_BYTES + 1), {}), false);
});

onPostgres("millrace.enqueue refuses what only SQL can send, and takes a null for nothing", async (server, keep) => {
  const { rows, get } = await setUp(server, keep);
  const enqueue = (values) => rows(`SELECT ${server.schema}.enqueue(${values}) AS id`);
  for (const [values, message] of [
    ["NULL, 'work', '1'", /a queue name is/],
    ["'a b', 'work', '1'", /a queue name is/],
    ["'q', NULL, '1'", /name must be text/],
    ["'q', 'work', '[1e400]'", /Infinity/],
    ["'q', 'work', '1', '[]'", /options must be an object/],
    [`'q', 'work', '1', '{"data": 1}'`, /data is not an option/],
  ]) {
    await assert.rejects(enqueue(values), message);
  }
  const [{ id }] = await enqueue("'q', 'work', NULL, NULL");
  assert.deepEqual([(await get(id)).state, (await get(id)).data], ["waiting", null]);
});

onPostgres("millrace.enqueue takes any name until there is a catalog, and then follows it", async (server, keep) => {
  const { store, enqueue, claim } = await setUp(server, keep, null);
  const id = await enqueue("q", "early", { to: "é" }, { tries: 2, meta: { a: "b" }, key: "k" });
  const [claimed] = await claim();
  assert.deepEqual(
    [claimed.id, JSON.parse(claimed.dataJson), claimed.tries, claimed.meta],
    [id, { to: "é" }, 2, { a: "b" }],
  );
  const { catalog } = sharedState(store.control);
  await catalog.put(CURRENT, CATALOG);
  await assert.rejects(enqueue("q", "early"), /"early" is not an exported handler/);
  for (const anyName of [{ acceptsAnyName: true }, { handlers: null }]) {
    await catalog.put(CURRENT, { ...CATALOG, ...anyName });
    assert.equal(await enqueue("q", "early", null, { id: 'a"' }), 'a"');
  }
});

onPostgres("a role with only the documented grants can enqueue, and do nothing else", async (server, keep) => {
  const { expectCounts } = await setUp(server, keep);
  const { schema, connection } = server;
  const role = `producer_${schema}`;
  await server.admin(`CREATE ROLE ${role} LOGIN PASSWORD '${connection.password}'`);
  const rows = await connect({ ...connection, user: role }, keep);
  const enqueue = () => rows(`SELECT ${schema}.enqueue('q', 'work', '{}', '{"id": "a"}')`);
  await server.query(`GRANT USAGE ON SCHEMA ${schema} TO ${role}`);
  await assert.rejects(enqueue(), /permission denied for function enqueue/);
  await server.query(`GRANT EXECUTE ON FUNCTION ${schema}.enqueue TO ${role}`);
  await enqueue();
  await expectCounts({ waiting: 1 });
  for (const statement of [
    `SELECT FROM ${schema}.jobs`,
    `SELECT ${schema}.set_paused('{q}', true)`,
    `SELECT ${schema}.enqueue_checked('[]')`,
  ]) {
    await assert.rejects(rows(statement), /permission denied/);
  }
});
