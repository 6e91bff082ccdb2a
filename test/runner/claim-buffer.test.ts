import assert from "node:assert/strict";
import { test } from "node:test";
import { ClaimBuffer } from "../../src/runner/claim-buffer.ts";
import { openStore } from "../../src/store/open.ts";
import { silentLogger } from "../../src/util/log.ts";
import { queueConfig } from "../support/basics.ts";

/** A buffer that has seen 1,000 jobs end in 100 ms, and has then claimed for one free slot. Each key has 10 jobs. */
async function afterOneClaim(t, perKey, keys) {
  const store = await openStore({ type: "sqlite", path: ":memory:", durability: "normal" });
  t.after(() => store.close());
  const job = { source: "work", name: "echo", dataJson: "null", dedupeSeconds: 0 };
  await store.jobs.add(Array.from({ length: keys * 10 }, (_, index) => ({ ...job, key: `k${index % keys}` })));
  const config = queueConfig("work", { jobs: { perKey } });
  const answered = Promise.withResolvers();
  const buffer = new ClaimBuffer({
    ...{ store, config: () => config, log: silentLogger, onReady: answered.resolve },
    clock: { elapsedMs: () => 100, after: () => () => {} },
    leases: { hold() {} },
  });
  for (let ended = 0; ended < 1000; ended++) buffer.countEnded(0);
  buffer.fill(1);
  await answered.promise;
  return buffer;
}

test("nothing is claimed ahead under a rate limit for keys", async (t) => {
  const buffer = await afterOneClaim(t, { rateLimit: { max: 1000, perSeconds: 1 } }, 200);
  assert.equal(buffer.size, 1);
});

test("under a cap for keys a fast stream is claimed ahead, and outcomes share a write while more jobs can start", async (t) => {
  const buffer = await afterOneClaim(t, { maxActive: 2 }, 200);
  assert.equal(buffer.size, 101);
  assert.ok(buffer.countEnded(0) > 0);
});

test("jobs claimed ahead count against their keys, and then no outcome waits, since each makes room", async (t) => {
  const buffer = await afterOneClaim(t, { maxActive: 2 }, 5);
  assert.equal(buffer.size, 10);
  assert.equal(buffer.countEnded(0), 0);
});
