import assert from "node:assert/strict";
import { join } from "node:path";
import { describe, it } from "node:test";
import * as fc from "fast-check";
import { metaProblem } from "../../src/model/enqueue/new-job.ts";
import { parseTraceparent, traceContextOf, withTrace } from "../../src/model/enqueue/trace-context.ts";
import { runHandler } from "../../src/testing/index.ts";
import { ROOT } from "../support/basics.ts";
import { cliIn } from "../support/cli.ts";
import { finished, onEachStore, startManager } from "../support/manager.ts";
import { metaOf } from "./handlers.ts";

const handlers = join(ROOT, "test/tracing/handlers.ts");
const TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
const OTHER = "00-11111111111111111111111111111111-2222222222222222-00";

async function post(manager, body, headers) {
  const reply = await fetch(`${manager.url}/v1/queues/work/jobs`, {
    method: "POST",
    headers,
    body: JSON.stringify(body),
  });
  assert.equal(reply.status, 202, await reply.clone().text());
  return (await reply.json()).ids;
}

const resultOf = async (manager, id) => (await finished(manager, id)).result;

onEachStore("meta", (newStore) => {
  it("reaches the handler, and follow-ups inherit it beneath their own", async (t) => {
    const manager = await startManager(t, { store: await newStore(t), handlers });
    assert.deepEqual(await resultOf(manager, await manager.enqueue("work", "metaOf")), {});
    const meta = { tenant: "acme", locale: "de" };
    await manager.enqueue("work", "chain", { meta: { locale: "fr", step: "2" } }, { id: "a", meta });
    assert.deepEqual(await resultOf(manager, "after-a"), { tenant: "acme", locale: "fr", step: "2" });
  });

  it("takes a request's trace to the job and its follow-ups, whatever the schema strips", async (t) => {
    const manager = await startManager(t, { store: await newStore(t), handlers });
    const trace = { traceparent: TRACEPARENT, tracestate: "vendor=a" };
    const jobs = [
      { id: "a", name: "strict", data: { kept: 1, traceparent: "stripped" }, meta: { tenant: "acme" } },
      { id: "b", name: "metaOf", meta: { traceparent: OTHER } },
    ];
    await post(manager, jobs, trace);
    assert.deepEqual(await resultOf(manager, "a"), { kept: 1 });
    assert.deepEqual(await resultOf(manager, "after-a"), { tenant: "acme", ...trace });
    assert.deepEqual(await resultOf(manager, "b"), { traceparent: OTHER });
  });
});

describe("meta", () => {
  it("fails the attempt, and says why, when a follow-up's would be too large with what it inherits", async (t) => {
    const manager = await startManager(t, { handlers });
    const options = { tries: 1, meta: { first: "x".repeat(3000) } };
    const id = await manager.enqueue("work", "chain", { meta: { second: "x".repeat(3000) } }, options);
    assert.match((await finished(manager, id)).error, /^meta, with what it inherits, may be 4096 bytes at most/);
  });

  it("is never refused for a request's trace, whether that is malformed or does not fit", async (t) => {
    const manager = await startManager(t, { handlers });
    const full = { text: "x".repeat(4080) };
    const [malformed] = await post(manager, { name: "metaOf" }, { traceparent: "00-<script>" });
    const [crowded] = await post(manager, { name: "metaOf", meta: full }, { traceparent: TRACEPARENT });
    assert.deepEqual([await resultOf(manager, malformed), await resultOf(manager, crowded)], [{}, full]);
  });

  it("can be given on the command line and to runHandler", async (t) => {
    const manager = await startManager(t, { handlers });
    const enqueue = (meta) =>
      cliIn(ROOT).run(["enqueue", "work", "metaOf", "--url", manager.url, "--wait", "--meta", meta]);
    assert.deepEqual(JSON.parse((await enqueue('{"tenant":"acme"}')).stdout), { tenant: "acme" });
    assert.match((await enqueue("tenant=acme")).stderr, /--meta is not JSON/);
    assert.match((await enqueue('{"tenant":1}')).stderr, /meta.* must hold only text/);
    assert.deepEqual((await runHandler(metaOf, null, { meta: { tenant: "acme" } })).result, { tenant: "acme" });
  });
});

describe("a traceparent header", () => {
  it("is read by the standard's rules", () => {
    const invalid = [
      TRACEPARENT.toUpperCase(),
      TRACEPARENT.replace(/^00/, "ff"),
      TRACEPARENT.replace(/-\w{32}-/, `-${"0".repeat(32)}-`),
      TRACEPARENT.replace(/-\w{16}-/, `-${"0".repeat(16)}-`),
      `${TRACEPARENT}0`,
      "",
      undefined,
    ];
    for (const text of invalid) assert.equal(traceContextOf(text, "vendor=a"), undefined, text);
    for (const text of [`${TRACEPARENT}, ${OTHER}`, `${TRACEPARENT.replace(/^00/, "01")}-more`]) {
      assert.deepEqual(traceContextOf(text, "x".repeat(513)), { traceparent: TRACEPARENT });
    }
  });

  it("leaves any valid meta valid, with its own keys kept", () => {
    const metas = fc.dictionary(fc.stringMatching(/^[a-s]{1,8}$/), fc.string({ maxLength: 150, size: "max" }), {
      maxKeys: 32,
      size: "max",
    });
    const property = fc.property(metas, fc.string({ maxLength: 600, size: "max" }), (meta, tracestate) => {
      fc.pre(metaProblem(meta) === undefined);
      const { traceparent, tracestate: _state, ...own } = withTrace(meta, traceContextOf(TRACEPARENT, tracestate));
      assert.equal(metaProblem(withTrace(meta, traceContextOf(TRACEPARENT, tracestate))), undefined);
      assert.deepEqual(own, { ...meta });
      assert.ok(traceparent === undefined || parseTraceparent(traceparent));
    });
    fc.assert(property, { seed: 20, numRuns: 200 });
  });
});
