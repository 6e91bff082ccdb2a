import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { BATCH_KEPT_MS } from "../../src/store/admission.ts";
import { queueConfig, until } from "../support/basics.ts";
import { claimOne, completed, drain, leftovers, newJob, REDIS, withOwnServer, withStore } from "./redis-support.ts";

const withLimits = (perKey) => queueConfig("q", { jobs: { leaseSeconds: 600, perKey } });
const q = withLimits(undefined);
const capped = withLimits({ maxActive: 1 });
const many = (count, fieldsOf) => Array.from({ length: count }, (_, index) => newJob(fieldsOf(index)));

/** How many commands scripts run for this call. */
async function commandsOf(server, call) {
  await server.call("CONFIG", "RESETSTAT");
  await call();
  const counts = [...(await server.call("INFO", "commandstats")).matchAll(/cmdstat_(\S+):calls=(\d+)/g)];
  const others = /^(config|info|ping|eval|client|get$|setnx|hello|select)/;
  return counts.reduce((sum, [, name, calls]) => sum + (others.test(name) ? 0 : Number(calls)), 0);
}

describe("the cost of keys on Redis", REDIS, () => {
  for (const [limit, perKey] of Object.entries({
    cap: { maxActive: 1 },
    "rate limit": { rateLimit: { max: 1, perSeconds: 600 } },
  })) {
    test(
      `does not grow with the number of keys that are at their ${limit}`,
      withOwnServer(async ({ jobs, server }) => {
        const queue = withLimits(perKey);
        const costWith = async (keys) => {
          await server.call("FLUSHALL");
          await jobs.maintain([queue]);
          await jobs.add(many(2 * keys, (index) => ({ key: `full ${index % keys}` })));
          while ((await jobs.claim(queue, 1000)).jobs.length > 0);
          await jobs.add(many(5, (index) => ({ key: `free ${index}` })));
          return {
            observe: await commandsOf(server, () => jobs.observe([queue])),
            busiest: await commandsOf(server, () => jobs.busiestKeys("q", 5)),
            claim: await commandsOf(server, async () => assert.equal((await jobs.claim(queue, 9)).jobs.length, 5)),
          };
        };
        assert.deepEqual(await costWith(1500), await costWith(10));
      }),
    );
  }

  test(
    "is, for a cap, only the commands that let the next job in",
    withOwnServer(async ({ jobs, server }) => {
      const keys = 200;
      const costUnder = async (queue) => {
        await server.call("FLUSHALL");
        await jobs.maintain([queue]);
        await jobs.add(many(4 * keys, (index) => ({ key: `k${index % keys}` })));
        return commandsOf(server, async () => {
          const leases = (await jobs.claim(queue, keys)).jobs;
          const settlements = leases.map((lease) => completed(lease));
          assert.deepEqual(await jobs.settle(queue, settlements), Array(keys).fill(true));
        });
      };
      const extra = (await costUnder(withLimits({ maxActive: 2 }))) - (await costUnder(q));
      assert.equal(Math.round(extra / keys), 5);
    }),
  );

  test(
    "is nothing for plain jobs, also once a source's last keyed job has gone",
    withOwnServer(async ({ jobs, server }) => {
      const cost = () => commandsOf(server, () => jobs.add(many(20, () => ({}))).then(() => drain(jobs, q)));
      await cost();
      const before = await cost();
      await jobs.add([newJob({ key: "k", sequence: "s" })]);
      await drain(jobs, q);
      await jobs.maintain([q]);
      assert.equal(await cost(), before);
    }),
  );

  test(
    "is bounded for each call after a change of limits, and no claim passes them meanwhile",
    withOwnServer(async ({ jobs, server }) => {
      const keys = 1500;
      await jobs.add(many(3 * keys, (index) => ({ key: `k${index % keys}` })));
      const running = [];
      const claimAll = async (queue) => {
        for (let claim = { againInMs: 0 }; claim.againInMs !== undefined; running.push(...claim.jobs)) {
          const commands = await commandsOf(server, async () => {
            claim = await jobs.claim(queue, 300);
          });
          assert.ok(commands < 20_000, `one claim ran ${commands} commands`);
        }
        return running.length;
      };
      assert.equal(await claimAll(capped), keys);
      assert.equal((await jobs.observe([capped]))[0].heldByKeys, 2 * keys);
      assert.equal(await claimAll(withLimits({ maxActive: 2 })), 2 * keys);
      assert.equal(await claimAll(capped), 2 * keys);
    }),
  );
});

describe("replacing many jobs at once on Redis", REDIS, () => {
  for (const isPaused of [false, true]) {
    test(
      `goes through the line once, and keeps the others in order, ${isPaused ? "paused" : "running"}`,
      withOwnServer(async (context) => {
        const { jobs, server } = context;
        await jobs.add(many(100, (index) => ({ id: `j${index}` })));
        const started = await claimOne(jobs, q);
        await jobs.setPaused(["q"], isPaused);
        const replacements = many(50, (index) => ({ id: `j${2 * index}`, name: "new", ifExists: "replace" }));
        await server.call("CONFIG", "RESETSTAT");
        assert.deepEqual((await jobs.add(replacements)).added, [false, ...Array(49).fill(true)]);
        assert.match(await server.call("INFO", "commandstats"), /cmdstat_lrem:calls=1,/);
        await jobs.setPaused(["q"], false);
        await jobs.settle(q, [completed(started)]);
        const kept = Array.from({ length: 50 }, (_, index) => `j${2 * index + 1} work`);
        assert.deepEqual(
          (await drain(jobs, q)).map(({ id, name }) => `${id} ${name}`),
          [...kept, ...replacements.slice(1).map(({ id }) => `${id} new`)],
        );
        assert.deepEqual(await leftovers(context), []);
      }),
    );
  }
});

describe("keys, sequences and batches on Redis", REDIS, () => {
  test(
    "leave nothing behind but a batch's counts, which expire",
    withStore(async (context) => {
      const { jobs, server, prefix } = context;
      const queue = withLimits({ maxActive: 1, rateLimit: { max: 9, perSeconds: 0.05 } });
      const members = many(6, (index) => ({ id: `m${index}`, key: `k${index % 2}`, sequence: `s${index % 3}` }));
      const batch = toNewBatch("q", members, newJob({ key: "k0" }));
      await jobs.add([...batch.jobs, newJob({ debounce: { key: "d", seconds: 0 } })]);
      await jobs.cancel("q", "m1");
      await jobs.remove("q", ["m5"]);
      assert.equal((await drain(jobs, queue)).length, 6);
      assert.ok(await until(() => jobs.maintain([queue]).then(async () => (await leftovers(context)).length === 0)));
      const leftMs = await server.call("PTTL", `${prefix}:~millrace:batch/q/${batch.id}`);
      assert.ok(leftMs > 0 && leftMs <= BATCH_KEPT_MS);
    }),
  );

  test(
    "list one key's waiting jobs in order and at once, behind any backlog",
    withStore(async ({ jobs }) => {
      await jobs.maintain([capped]);
      await jobs.add(many(2200, (index) => ({ key: index % 20 ? "busy" : undefined })));
      await jobs.add(
        [3, undefined, undefined, 1].map((priority, index) => newJob({ id: `r${index}`, key: "rare", priority })),
      );
      const pages = [];
      let cursor: string | undefined;
      do {
        const page = await jobs.list("q", { state: "waiting", key: "rare" }, { limit: 1, cursor });
        pages.push(page.jobs.map(({ id }) => id).join());
        cursor = page.nextCursor;
      } while (cursor && pages.length < 4);
      assert.deepEqual(pages, ["r1", "r2", "r3", "r0"]);
    }),
  );

  test(
    "cause no write while they only wait",
    withOwnServer(async ({ jobs, server }) => {
      const fields = [
        { key: "k" },
        { key: "k" },
        { key: "k", delaySeconds: 600 },
        { sequence: "s" },
        { sequence: "s" },
      ];
      await jobs.add(fields.map(newJob));
      await jobs.claim(capped, 9);
      const cycle = async () => {
        await Promise.all([jobs.maintain([capped]), jobs.observe([capped]), jobs.claim(capped, 1)]);
        return /rdb_changes_since_last_save:(\d+)/.exec(await server.call("INFO"))[1];
      };
      assert.equal(await cycle(), await cycle());
    }),
  );

  test(
    "wake every host when a settlement leaves a job waiting only for its key's window",
    withStore(async ({ jobs, server, prefix }) => {
      const queue = withLimits({ maxActive: 1, rateLimit: { max: 1, perSeconds: 600 } });
      await jobs.add(many(2, () => ({ key: "k" })));
      const first = await jobs.claim(queue, 9);
      assert.equal(first.againInMs, undefined);
      await jobs.settle(queue, [completed(first.jobs[0])]);
      const signals = await server.call("XRANGE", `${prefix}:~millrace:signals`, "-", "+");
      assert.deepEqual(
        signals.map(([, fields]) => fields),
        [["jobs", "q"]],
      );
      assert.ok((await jobs.claim(queue, 9)).againInMs > 0);
    }),
  );

  for (const [kind, tied] of Object.entries({
    key: [newJob({ key: "k" })],
    sequence: [newJob({ sequence: "s" })],
    debounce: [newJob({ debounce: { key: "d", seconds: 1 } })],
    batch: toNewBatch("q", [newJob()]).jobs,
  })) {
    test(
      `raise the stored format with the first ${kind}, and not before`,
      withStore(async ({ jobs, server, prefix, connect }) => {
        const format = () => server.call("GET", `${prefix}:~millrace:format`);
        await jobs.add([newJob({ id: "a", runAtMs: 4e12 }), newJob({ id: "a", ifExists: "replace", delaySeconds: 9 })]);
        await jobs.promote("q", "a");
        await jobs.settle(capped, [completed(await claimOne(jobs, capped))]);
        await jobs.maintain([capped]);
        assert.equal(await format(), "1");
        await jobs.add(tied);
        await (await connect()).jobs.maintain([q]);
        assert.equal(await format(), "2");
      }),
    );
  }
});
