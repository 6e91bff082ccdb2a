import assert from "node:assert/strict";
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { findCeleryPython } from "../../scripts/test-programs.ts";
import { needs, until } from "../support/basics.ts";
import { cliIn, withManager } from "../support/cli.ts";
import { redisServer } from "../support/manager.ts";
import { makeApp } from "../support/systems/apps.ts";
import { loadWritten } from "./init-support.ts";

const NEEDS = {
  laravel: needs("redis-server", "laravel"),
  sidekiq: needs("redis-server", "sidekiq"),
  celery: needs("redis-server", "celery"),
  bullmq: needs("redis-server", "node"),
};

/** Each makes a test application look as a user's would. */
const PREPARE = {
  laravel() {},
  sidekiq: (dir, url) => writeFileSync(join(dir, ".env"), `REDIS_URL=${url}\n`),
  celery(dir, url) {
    writeFileSync(join(dir, ".env"), `CELERY_BROKER_URL=${url}\n`);
    mkdirSync(join(dir, ".venv/bin"), { recursive: true });
    writeFileSync(join(dir, ".venv/bin/celery"), `#!/bin/sh\nexec "${findCeleryPython()}" -m celery "$@"\n`);
    chmodSync(join(dir, ".venv/bin/celery"), 0o755);
  },
  bullmq(dir, url) {
    const { hostname, port } = new URL(url);
    writeFileSync(join(dir, ".env"), `REDIS_HOST=${hostname}\nREDIS_PORT=${port}\n`);
    writeFileSync(join(dir, "package.json"), JSON.stringify({ dependencies: { bullmq: "*" } }));
    const path = join(dir, "app.mjs");
    writeFileSync(path, readFileSync(path, "utf8").replace('=== "work"', '!== "push"'));
  },
};

for (const [system, prepare] of Object.entries(PREPARE)) {
  test(`what init writes for ${system} runs its jobs, from no worker and back`, NEEDS[system], async (t) => {
    const redis = await redisServer(t);
    const app = await makeApp(system, { url: redis.url });
    prepare(app.dir, app.observe.url);
    const cli = cliIn(app.dir, { spawn: true });
    await cli.ok(["init", "--for", system]);
    const { name, reader } = await loadWritten(app.dir);
    assert.equal(reader.url, app.observe.url);

    await withManager(cli, async ({ port }) => {
      const queue = async () => (await fetch(`http://127.0.0.1:${port}/v1/queues/${name}`)).json();
      await app.push([{ seconds: 0.2 }, { seconds: 0.2 }]);
      await until(() => app.ledger().every(({ runs }) => runs[0]?.endedAtMs));
      await until(async () => (await queue()).workers.target === 0);
    });
    assert.deepEqual(
      app.ledger().map(({ runs }) => runs.length),
      [1, 1],
    );
  });
}
