import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { test } from "node:test";
import * as fc from "fast-check";
import { nestsDeeperThan, toExactJson, toJson } from "../../src/model/json/json.ts";
import { checkNumbers } from "../../src/model/json/numbers.ts";
import { folder } from "../support/basics.ts";
import { startManager } from "../support/manager.ts";

test("a value that JSON would change is refused, with its place and what to send", () => {
  for (const [value, message] of [
    [new Map([["a", 1]]), /is a Map.*Object\.fromEntries/],
    [new (class Tags extends Set {})([1]), /is a Set.*a list/],
    [Number.NaN, /is NaN/],
    [Object(Number.NEGATIVE_INFINITY), /is -Infinity/],
    [5n, /is a BigInt.*as text/],
    [/a/, /is a RegExp/],
    [Object.assign(new Error("no"), { code: 1 }), /is an Error.*its message/],
    [Uint8Array.of(1), /is a Uint8Array.*base64/],
    [new ArrayBuffer(1), /is an ArrayBuffer/],
    [() => 1, /is a function/],
    [Symbol("a"), /is a symbol/],
    [new Date("never"), /is an invalid Date/],
    [Promise.resolve(1), /await may be missing/],
    [new WeakMap(), /is a WeakMap/],
    [new Map().keys(), /Iterator/],
    [new Blob(["a"]), /is a Blob/],
    [{ toJSON: () => new Set() }, /is a Set/],
  ]) {
    assert.throws(() => toExactJson(value, "data"), { kind: "invalid", field: "data", message });
    assert.throws(() => toExactJson({ a: [0, value] }, "data"), { kind: "invalid", field: "data.a.1", message });
  }
});

test("dates, toJSON, class instances, methods and undefined go as they always did", () => {
  class User {
    id = 7;
    greet = () => "hello";
  }
  const tagged = new (class extends Map {
    toJSON = () => "mine";
  })();
  const data = [new Date(0), new URL("https://example.com"), Buffer.from("a"), new User(), tagged, 0.1 + 0.2, 2 ** 60];
  for (const value of [data, { a: undefined, b: [undefined] }, Object.create(null), Object("a"), null]) {
    assert.equal(toExactJson(value, "data"), JSON.stringify(value));
  }
  assert.equal(toExactJson(undefined, "data"), "null");
});

test("what only reports on work is written as JSON would write it", () => {
  assert.equal(toJson({ share: 0 / 0, seen: new Set([1]) }, "the result"), '{"share":null,"seen":{}}');
});

test("a follow-up or checkpoint that JSON would change is refused, and an odd result or progress is not", async (t) => {
  const handlers = `const odd = { seen: new Set([1]), share: NaN };
    export const follow = (_data, job) => job.enqueue("report", odd);
    export const save = (_data, job) => job.checkpoint(odd);
    export const report = (_data, job) => job.progress(odd) ?? odd;`;
  const manager = await startManager(t, { handlers: join(folder({ "jobs.ts": handlers }), "jobs.ts") });
  const run = async (name) => manager.waitForResult("work", await manager.enqueue("work", name, null, { tries: 1 }));
  await assert.rejects(run("follow"), /data\.seen is a Set/);
  await assert.rejects(run("save"), /checkpoint\.seen is a Set/);
  assert.deepEqual(await run("report"), { seen: {}, share: null });
});

test("a number is refused only if a handler would get another", () => {
  const changed = ["9007199254740993", "-9007199254740993.0", "9.007199254740993e15", "1152921504606846976"];
  for (const number of [...changed, "1e999", "-1E+400", "1e-999", "9".repeat(400)]) {
    const json = `{"a\\"":"9007199254740993\\\\","b":[1,{"id":${number}}]}`;
    assert.throws(() => checkNumbers(json, "data"), { field: "data.b.1.id", message: /send it as text/ }, number);
  }
  const kept = ["9007199254740991", "9007199254740992", "1000000000000000000000", "0.10000000000000001", "0e-999"];
  for (const number of [...kept, "3.14159265358979323846", "9.9999999999999992e+22", "5e-324"]) {
    assert.doesNotThrow(() => checkNumbers(`[${number}]`), number);
  }
});

test("whatever JavaScript writes as JSON passes, and both ways of measuring depth agree", async () => {
  const depthOf = (value) =>
    value && typeof value === "object" ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0;
  const property = fc.asyncProperty(fc.jsonValue(), fc.integer({ min: 96, max: 101 }), async (inner, levels) => {
    const json = `${"[".repeat(levels)}${JSON.stringify(inner)}${"]".repeat(levels)}`;
    const value = JSON.parse(json);
    checkNumbers(json);
    assert.equal(nestsDeeperThan(json, 100), depthOf(value) > 100);
    if (depthOf(value) > 100) assert.throws(() => toExactJson(value, "data"), /100 levels/);
    else assert.equal(toExactJson(value, "data"), json);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});
