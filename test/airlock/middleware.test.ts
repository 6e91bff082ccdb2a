import assert from "node:assert/strict";
import { test } from "node:test";
import { Hono } from "hono";
import { airlockMiddleware, enqueue } from "../../src/airlock/index.ts";
import { email, recorder } from "./support.ts";

function shop(options) {
  return new Hono()
    .use(airlockMiddleware(options))
    .get("/throw", () => {
      enqueue(email, "throw");
      throw new Error("broken");
    })
    .get("/silent", () => enqueue(email, "silent"))
    .get("/:status", async (context) => {
      const status = Number(context.req.param("status"));
      await new Promise(setImmediate);
      enqueue(email, status);
      return context.body(null, status);
    })
    .onError((error, context) => context.text(error.name, error.message === "broken" ? 200 : 500));
}

test("concurrent requests flush below 400 and discard from 400 up", async () => {
  const { sent, executor } = recorder();
  const app = shop({ executor });
  const statuses = [200, 400, 302, 404, 201, 500];
  const responses = await Promise.all(statuses.map((status) => app.request(`/${status}`)));
  assert.deepEqual(
    responses.map((response) => response.status),
    statuses,
  );
  assert.deepEqual(sent.sort(), [200, 201, 302]);
});

test("an error discards even when onError answers 200, and so does a route with no response", async () => {
  const { sent, executor } = recorder();
  assert.equal((await shop({ executor }).request("/throw")).status, 200);
  assert.notEqual((await shop({ executor }).request("/silent")).status, 200);
  assert.deepEqual(sent, []);
});

test("shouldFlush moves the line", async () => {
  const { sent, executor } = recorder();
  const app = shop({ executor, shouldFlush: (context) => context.res.status < 500 });
  await app.request("/409");
  await app.request("/503");
  assert.deepEqual(sent, [409]);
});

test("a failed dispatch reaches onError", async () => {
  const response = await shop({ executor: () => Promise.reject(new Error("down")) }).request("/200");
  assert.deepEqual([response.status, await response.text()], [500, "DispatchError"]);
});
