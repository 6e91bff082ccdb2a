import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { clearImmediate, setImmediate } from "node:timers";
import * as fc from "fast-check";
import { z } from "zod";
import { clientOver } from "../../src/client/client.ts";
import { MillraceError } from "../../src/model/errors.ts";
import { SCHEMA_REPORT_OPTIONS } from "../../src/model/json/schema-report.ts";
import { MAX_DATA_BYTES, MAX_REQUEST_BYTES } from "../../src/model/limits.ts";
import { catalogOf, failed, openApi } from "./support.ts";

const JOBS = "/v1/queues/emails/jobs";
const waiting = async (api) => (await api.call("GET", "/v1/queues/emails")).body.jobs.waiting;

test("a job is accepted with 202 and shown with the documented fields", async () => {
  await using api = await openApi();
  const { status, body } = await api.call("POST", JOBS, { name: "send", data: { to: "a" }, priority: 2 });
  assert.equal(status, 202);
  const job = (await api.call("GET", `${JOBS}/${body.ids[0]}`)).body;
  const { name, data, state, attempts, startedAt, finishedAt, result, error } = job;
  assert.deepEqual([name, data, state, attempts], ["send", { to: "a" }, "waiting", 0]);
  assert.deepEqual([startedAt, finishedAt, result, error], [null, null, null, null]);
  assert.match(job.enqueuedAt, /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/);
});

test("the reply says of each id whether its job was added", async () => {
  await using api = await openApi();
  const add = async (...ids) =>
    (
      await api.call(
        "POST",
        JOBS,
        ids.map((id) => ({ name: "send", id })),
      )
    ).body;
  assert.deepEqual(await add("a", "a"), { ids: ["a", "a"], added: [true, false] });
  assert.deepEqual(await add("b", "a"), { ids: ["b", "a"], added: [true, false] });
  assert.deepEqual(await add(), { ids: [], added: [] });
});

test("removing the failed jobs leaves one that was retried after its page was read", async () => {
  await using api = await openApi();
  const [id] = await api.client.enqueueMany("emails", [{ name: "send" }, { name: "send" }]);
  await api.finish("emails", failed("no"), 2);
  const { jobs } = api.store;
  const remove = jobs.remove.bind(jobs);
  jobs.remove = async (...args) => {
    await jobs.retry("emails", [id]);
    return remove(...args);
  };
  assert.deepEqual((await api.call("POST", `${JOBS}/remove`)).body, { count: 1, skipped: 1 });
  assert.equal((await api.client.getJob("emails", id)).state, "waiting");
});

test("a bulk change says what it left, and how far it came before the store went away", async () => {
  await using api = await openApi();
  await api.operations.enqueue("emails", Array(250).fill({ name: "send" }));
  await api.finish("emails", failed("no"), 250);
  const { jobs } = api.store;
  const { retry, remove } = { retry: jobs.retry.bind(jobs), remove: jobs.remove.bind(jobs) };
  jobs.retry = (...args) => {
    jobs.retry = () => Promise.reject(new MillraceError("unavailable", "the store is away"));
    return retry(...args);
  };
  assert.match((await api.call("POST", `${JOBS}/retry`)).body.detail, /stopped after 100 or more jobs.*store is away/);
  assert.equal((await api.client.events({})).events[0].jobs, 100);
  jobs.remove = async (...args) => {
    await jobs.claim((await api.client.queue("emails")).config, 3);
    return remove(...args);
  };
  assert.deepEqual((await api.call("POST", `${JOBS}/remove`, { state: "waiting" })).body, { count: 97, skipped: 3 });
});

test("a page of large jobs is cut short by its bytes, and a bulk change reads none of their data", async () => {
  await using api = await openApi();
  const large = Array(10).fill({ name: "send", data: "x".repeat(MAX_DATA_BYTES - 2) });
  for (let round = 0; round < 2; round++) await api.operations.enqueue("emails", large);
  const page = (await api.call("GET", JOBS)).body;
  assert.ok(page.jobs.length <= 13 && page.nextCursor, `${page.jobs.length} jobs`);
  const list = api.store.jobs.list.bind(api.store.jobs);
  const read = [];
  api.store.jobs.list = async (...args) => {
    const found = await list(...args);
    read.push(...found.jobs.map(({ data }) => data));
    return found;
  };
  assert.deepEqual((await api.call("POST", `${JOBS}/remove`, { state: "waiting" })).body, { count: 20 });
  assert.deepEqual(read, Array(20).fill(null));
});

test("the event loop turns while a long list of jobs is checked", async () => {
  await using api = await openApi();
  let turn = 0;
  let ticker = setImmediate(function tick() {
    turn++;
    ticker = setImmediate(tick);
  });
  const turns = { parsing: new Set(), serialising: new Set() };
  const slowly = (stage, value) => {
    turns[stage].add(turn);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
    return value;
  };
  const job = {
    get name() {
      return slowly("parsing", "send");
    },
    data: { toJSON: () => slowly("serialising", 1) },
  };
  await clientOver(api.operations, { who: "test" })
    .enqueueMany("emails", Array(20).fill(job))
    .finally(() => clearImmediate(ticker));
  assert.ok(turns.parsing.size > 1 && turns.serialising.size > 1);
});

test("each refusal is a problem detail that names the field, and adds nothing", async () => {
  await using api = await openApi();
  const nested = (depth) => `{"name":"send","data":${"[".repeat(depth)}${"]".repeat(depth)}}`;
  for (const [body, status, field, detail] of [
    [{}, 422, "name", /name/],
    [{ name: "sned" }, 422, "name", /did you mean "send"/],
    [{ name: "constructor" }, 422, "name", /not an exported handler/],
    [{ name: "send", delay: 5 }, 422, "delay", /did you mean "delaySeconds"/],
    [{ name: "send", priority: 0 }, 422, "priority", /priority/],
    [{ name: "send", priority: 2_097_152 }, 422, "priority", /2097151/],
    [{ name: "send", delaySeconds: "5" }, 422, "delaySeconds", /number/],
    [{ name: "send", id: "x".repeat(201) }, 422, "id", /200/],
    [{ name: "resize", data: { url: 5 } }, 422, "data.url", /data\.url/],
    [{ name: "resize" }, 422, "data", /object/],
    [[{ name: "send" }, { name: "resize", data: {} }], 422, "1.data.url", /1\.data\.url/],
    [[{ name: "send" }, 7], 422, "1", /object/],
    [{ name: "send", data: "x".repeat(MAX_DATA_BYTES) }, 413, "data", /limit/],
    [Array(10_001).fill({ name: "send" }), 413, undefined, /10000/],
    [" ".repeat(MAX_REQUEST_BYTES + 1), 413, undefined, /limit/],
    [nested(101), 422, "data", /100 levels/],
    [nested(1_000_000), 422, undefined, /100 levels/],
    ['{"name":"send","data":{"id":9007199254740993}}', 422, "data.id", /9007199254740992; send it as text/],
    ['[{"name":"send"},{"name":"send","data":[1e999]}]', 422, "1.data.0", /Infinity/],
    ["{name: send}", 400, undefined, /not JSON/],
    ["null", 422, undefined, /object/],
  ]) {
    const reply = await api.call("POST", JOBS, body);
    assert.deepEqual([reply.status, reply.body.status, reply.body.field], [status, status, field], reply.body.detail);
    assert.match(reply.body.detail, detail);
    assert.equal(reply.headers.get("Content-Type"), "application/problem+json");
  }
  assert.equal(await waiting(api), 0);
});

test("a body that is wrong a great many times gets a short answer", async () => {
  await using api = await openApi();
  const keys = Object.fromEntries(Array.from({ length: 50_000 }, (_, index) => [`key${index}`, 1]));
  const { status, body } = await api.call("POST", JOBS, { name: "send", ...keys });
  assert.equal(status, 422);
  assert.ok(body.detail.length < 1000);
});

test("an unknown queue is 404, and a group takes jobs only by its sources", async () => {
  await using api = await openApi();
  const unknown = await api.call("POST", "/v1/queues/email/jobs", { name: "send" });
  assert.equal(unknown.status, 404);
  assert.match(unknown.body.detail, /did you mean "emails"/);
  assert.equal((await api.call("GET", "/v1/queues/__proto__")).status, 404);
  assert.equal((await api.call("POST", "/v1/queues/notices/jobs", { name: "send" })).status, 422);
  assert.equal((await api.call("POST", "/v1/queues/sms/jobs", { name: "send" })).status, 202);
});

test("a form's content type, a BOM, UTF-16 and null options are all taken", async () => {
  await using api = await openApi();
  const text = '{"name":"send","data":"é","id":null,"priority":null,"delaySeconds":null}';
  for (const body of [text, `\ufeff${text}\r\n`, Buffer.from(`\ufeff${text}`, "utf16le")]) {
    const reply = await api.call("POST", JOBS, body, { "Content-Type": "application/x-www-form-urlencoded" });
    assert.equal((await api.call("GET", `${JOBS}/${reply.body.ids[0]}`)).body.data, "é");
  }
});

test("data at the limits of size and depth, and a key named __proto__, come back as sent", async () => {
  await using api = await openApi();
  const deepest = `${"[".repeat(100)}${"]".repeat(100)}`;
  for (const data of [`"${"x".repeat(MAX_DATA_BYTES - 2)}"`, deepest, '{"__proto__":{"a":1}}']) {
    const { ids } = (await api.call("POST", JOBS, `[{"name":"send","data":${data}}]`)).body;
    assert.equal(JSON.stringify((await api.call("GET", `${JOBS}/${ids[0]}`)).body.data), data);
  }
  assert.equal((await api.call("POST", JOBS, Array(10_000).fill({ name: "send" }))).body.ids.length, 10_000);
});

test("a percent-encoded id is reached by its path", async () => {
  await using api = await openApi();
  for (const id of ["a/b", "%", "%2F", "%25", "a b?c#d", "retry", "😀", "a/retry"]) {
    await api.call("POST", JOBS, { name: "send", id });
    assert.equal((await api.call("GET", `${JOBS}/${encodeURIComponent(id)}`)).body.id, id);
  }
});

test("data that the handler's own schema takes is never refused on the way in", async () => {
  const cases = [
    [z.object({ code: z.string().regex(/^[a-f]+$/i) }), { code: "ABC" }],
    [z.object({ word: z.string().regex(/^\p{L}+$/u) }), { word: "größe" }],
    [z.object({ at: z.iso.datetime({ local: true }) }), { at: "2030-01-01T08:00:00" }],
    [z.object({ at: z.iso.datetime({ offset: true }) }), { at: "2030-01-01T08:00:00+02:00" }],
    [z.object({ at: z.coerce.date(), size: z.int().default(1) }), { at: "2030-01-01" }],
    [z.object({ id: z.guid() }), { id: "00000000-0000-f000-f000-000000000001" }],
    [z.object({ pattern: z.string(), format: z.enum(["png"]) }), { pattern: "a", format: "png" }],
    [z.object({ size: z.int().catch(1) }), { size: "large" }],
    [z.object({ size: z.coerce.number().optional() }), { size: "5" }],
    [z.object({ size: z.preprocess(Number, z.number()) }), { size: "5" }],
    [z.object({ to: z.string().trim().email() }), { to: " a@example.com" }],
    [z.object({}).default({}), undefined],
  ];
  const toJson = (schema) => z.toJSONSchema(schema, { io: "input", ...SCHEMA_REPORT_OPTIONS });
  const handlers = cases.map(([schema], index) => ({ name: `job${index}`, schema: toJson(schema) }));
  await using api = await openApi({ catalog: catalogOf({ handlers }) });
  for (const [index, [schema, data]] of cases.entries()) {
    assert.ok(schema.safeParse(data).success);
    const reply = await api.call("POST", JOBS, { name: `job${index}`, data });
    assert.equal(reply.status, 202, `${index}: ${reply.body.detail}`);
  }
  assert.equal((await api.call("POST", JOBS, { name: "job0", data: { code: 5 } })).status, 422);
  assert.equal((await api.call("POST", JOBS, { name: "job6", data: { pattern: "a", format: "gif" } })).status, 422);
});

test("a schema that cannot be built is left to the worker", async () => {
  const handlers = [{ name: "odd", schema: { $ref: "elsewhere.json" } }];
  await using api = await openApi({ catalog: catalogOf({ handlers }) });
  assert.equal((await api.call("POST", JOBS, { name: "odd", data: 1 })).status, 202);
});

test("a handler that a manager has just reported is known at once", async () => {
  await using api = await openApi();
  assert.equal((await api.call("POST", JOBS, { name: "later" })).status, 422);
  await api.state.catalog.put("current", catalogOf({ acceptsAnyName: true }));
  assert.equal((await api.call("POST", JOBS, { name: "later" })).status, 202);
});

test("a bulk filter in the query is refused, so it cannot come to mean every job", async () => {
  await using api = await openApi();
  assert.equal((await api.call("POST", `${JOBS}/remove?name=send`)).body.field, "name");
  assert.equal((await api.call("POST", `${JOBS}/remove`, { nme: "send" })).body.field, "nme");
  assert.equal((await api.call("POST", `${JOBS}/remove`, { since: 1_800_000_000 })).body.field, "since");
  assert.equal((await api.call("GET", `${JOBS}?state=&limit=`)).status, 200);
  assert.equal((await api.call("GET", `${JOBS}?state=done`)).body.field, "state");
});

test("a store that is away is 503, and a fault of ours is 500 with its cause only in the log", async () => {
  await using api = await openApi();
  api.store.jobs.add = () => Promise.reject(new MillraceError("unavailable", "the store is away"));
  const away = await api.call("POST", JOBS, { name: "send" });
  assert.deepEqual([away.status, away.headers.get("Retry-After")], [503, "1"]);
  api.store.jobs.add = () => Promise.reject(new Error("inner secret"));
  const broken = await api.call("POST", JOBS, { name: "send" });
  assert.equal(broken.status, 500);
  assert.doesNotMatch(JSON.stringify(broken.body), /secret/);
  assert.match(JSON.stringify(api.logged), /inner secret/);
});

test("no JSON body or query makes a route fail", async () => {
  await using api = await openApi();
  const key = fc.constantFrom("name", "id", "data", "since", "state", "cursor", "limit", "minWorkers", "ttlSeconds");
  const value = fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom("send", "failed", "0.x", 1e300, -1, "\ud800"));
  const routes = fc.constantFrom(
    ["POST", JOBS],
    ["POST", `${JOBS}/retry`],
    ["PUT", "/v1/queues/emails/override"],
    ["PATCH", "/v1/queues/emails/settings"],
    ["GET", JOBS],
    ["GET", "/v1/events"],
    ["GET", "/v1/queues/emails/series"],
  );
  const property = fc.asyncProperty(routes, fc.dictionary(key, value, { maxKeys: 3 }), async ([method, path], body) => {
    const query = new URLSearchParams(Object.entries(body).map(([name, each]) => [name, JSON.stringify(each)]));
    const reply = await (method === "GET" ? api.call(method, `${path}?${query}`) : api.call(method, path, body));
    assert.ok(reply.status < 500, JSON.stringify(api.logged));
  });
  await fc.assert(property, { seed: 1, numRuns: 400 });
});

test("a list of separate jobs adds those that pass, names the others, and takes no trace from the request", async () => {
  await using api = await openApi();
  const traceparent = `00-${"1".repeat(32)}-${"2".repeat(16)}-01`;
  const post = (queue, jobs) =>
    api.call("POST", `/v1/queues/${queue}/jobs`, jobs, { Prefer: "separate-jobs", traceparent });
  const good = { name: "send", id: "a" };
  const { status, body } = await post("emails", [{ name: "sned" }, good, null, good, { name: "resize", data: {} }]);
  assert.deepEqual([status, body], [202, { ids: ["a", "a"], added: [true, false], skipped: [0, 2, 4] }]);
  assert.equal((await api.client.getJob("emails", "a")).meta?.traceparent, undefined);
  assert.deepEqual((await post("emails", [7])).body, { ids: [], added: [], skipped: [0] });
  assert.equal((await post("emails", { name: "sned" })).status, 422);
  assert.equal((await post("emials", [good])).status, 404);
  assert.equal((await post("emails", Array(10_001).fill(good))).status, 413);
});
