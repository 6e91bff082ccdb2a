import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { createClient } from "../../src/client/index.ts";
import { createControlPlane } from "../../src/control-plane/index.ts";
import { freePort, needs, ROOT, until } from "../support/basics.ts";
import { spawnManager } from "../support/manager.ts";
import { startRedis } from "../support/redis.ts";
import { call } from "./support.ts";

test("a control plane needs Redis and a token", () => {
  const store = "redis://:s3cret@127.0.0.1:1";
  for (const [options, field] of [
    [{ store }, "token"],
    [{ store, token: "" }, "token"],
    [{ store, tokn: "t" }, "tokn"],
    [{ token: "t" }, "store"],
    [{ store: "sqlite:a.db", token: "t" }, "store"],
  ]) {
    assert.throws(
      () => createControlPlane(options),
      (error) => error.kind === "config" && error.field === field && !error.message.includes("s3cret"),
    );
  }
});

test("it answers 503 while Redis is away, from its start or later, and recovers", needs("redis-server"), async () => {
  const redis = await startRedis();
  const app = createControlPlane({ store: redis.url, token: "t" });
  const enqueue = (headers = { Authorization: "Bearer t" }) =>
    call(app, "POST", "/v1/queues/a/jobs", { name: "b" }, headers);
  try {
    for (let outages = 0; outages < 2; outages++) {
      await redis.stop();
      const replies = [
        await enqueue(),
        await enqueue({}),
        await call(app, "GET", "/readyz"),
        await call(app, "GET", "/healthz"),
      ];
      assert.deepEqual(
        replies.map(({ status }) => status),
        [503, 401, 503, 200],
      );
      await redis.restart();
      await until(async () => (await enqueue()).status === 202);
    }
  } finally {
    await app.close();
    await redis.stop();
  }
});

test(
  "the task serves it under Deno, and an override changes the managers' workers",
  needs("deno", "redis-server"),
  async (t) => {
    const redis = await startRedis();
    const port = await freePort();
    const [command, verb, ...rest] = JSON.parse(readFileSync(join(ROOT, "deno.json"), "utf8")).tasks[
      "control-plane"
    ].split(" ");
    const variables = {
      MILLRACE_STORE: redis.url,
      MILLRACE_TOKEN: "t",
      MILLRACE_HOST: "127.0.0.1",
      MILLRACE_PORT: String(port),
    };
    const child = spawn(command, [verb, ...rest], {
      cwd: ROOT,
      env: { ...process.env, ...variables },
      stdio: ["ignore", "ignore", "pipe"],
    });
    let output = "";
    child.stderr.on("data", (chunk) => {
      output += chunk;
    });
    const exited = once(child, "exit");
    try {
      await until(() => /Listening/.test(output) || child.exitCode !== null);
      assert.equal(child.exitCode, null, output);
      const managers = await Promise.all(
        [1, 2].map(() => spawnManager(t, { store: redis.url, cluster: { hostMaxWorkers: 2 } }).ready),
      );
      const client = createClient({ url: `http://127.0.0.1:${port}`, token: "t" });
      await until(async () => (await client.clusterMetrics()).hosts.length === 2);
      await client.overrideMinWorkers("work", 4);
      for (const manager of managers) await manager.logged(/→ 2 workers/);
      assert.equal(await client.waitForResult("work", await client.enqueue("work", "echo", 7)), 7);
      assert.equal((await client.events({ type: "OverrideChanged" })).events[0].address, "127.0.0.1");
      assert.match(await (await fetch(`http://127.0.0.1:${port}/`)).text(), /<html/);
    } finally {
      child.kill();
      await exited;
      await redis.stop();
    }
  },
);
