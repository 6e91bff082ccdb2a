import assert from "node:assert/strict";
import * as fc from "fast-check";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { completed, failed, helpers, job, passed, queueWith, released, retry } from "./conformance/kit.ts";
import { bareStore, connect } from "./postgres-jobs-support.ts";
import { onPostgres, open } from "./postgres-support.ts";

const id = fc.nat(40).map((number) => `j${number}`);
const ties = {
  key: fc.constantFrom(undefined, "k", "l", "m"),
  priority: fc.constantFrom(undefined, undefined, 1, 2),
  dedupeSeconds: fc.constant(0),
};
const member = fc.record({
  ...ties,
  sequence: fc.constantFrom(undefined, undefined, "s", "t"),
  delaySeconds: fc.constantFrom(0, 0, 0.005),
});
const anyJob = fc.oneof(
  member,
  fc.record({
    ...ties,
    id,
    sequence: fc.constantFrom(undefined, "s"),
    ifExists: fc.constantFrom(undefined, "replace"),
  }),
  fc.record({ ...ties, debounce: fc.record({ key: fc.constantFrom("d", "e"), seconds: fc.constantFrom(0, 0.005) }) }),
);
const outcome = fc.constantFrom(
  completed(),
  completed(),
  failed(),
  retry(0),
  retry(3),
  released,
  passed(2),
  "abandoned",
);
const step = fc.record({
  jobs: fc.array(anyJob, { maxLength: 5 }),
  members: fc.array(member, { maxLength: 2 }),
  outcomes: fc.array(outcome, { minLength: 1, maxLength: 8 }),
  chore: fc.constantFrom("retry", "remove", "cancel", "maintain", "renew"),
  id,
});

for (const [name, limits] of Object.entries({
  "under a cap": { perKey: { maxActive: 2 } },
  "keeping nothing": { keepCompleted: { count: 0 } },
})) {
  onPostgres(
    `rival managers and operators ${name} never deadlock, and leave true counts and no job stuck`,
    async (server, keep) => {
      const queue = queueWith({ leaseSeconds: 0.02, ...limits });
      const act = async ({ jobs }, { jobs: news, members, outcomes, chore, id }) => {
        await jobs.add([...news.map(job), ...toNewBatch("q", members.map(job), job()).jobs]);
        const leases = (await jobs.claim(queue, outcomes.length)).jobs;
        if (chore === "maintain") await jobs.maintain([queue]);
        else if (chore === "renew") await jobs.renew(leases, 0.01);
        else await jobs[chore]("q", chore === "cancel" ? (leases[0]?.id ?? id) : [id]);
        const settlements = leases.map((lease, index) => ({ lease, outcome: outcomes[index] }));
        await jobs.settle(
          queue,
          settlements.filter(({ outcome }) => outcome !== "abandoned"),
        );
      };
      const kits = [];
      keep(await open({ url: server.url, timeoutSeconds: 60 }));
      for (const _ of [1, 2, 3]) kits.push(bareStore(server.schema, await connect(server.connection, keep)));
      const play = async (kit, seed) => {
        for (const each of await fc.sample(step, { seed, numRuns: 40 })) await act(kit, each);
      };
      await Promise.all(kits.map(play));

      const [kit] = kits;
      const expectTrueCounts = async () => {
        const { delayed, waiting, ...counts } = (await kit.observe(queue)).sources.q.jobs;
        const [stored] = await server.query(
          `SELECT count(*)::int AS all, count(lease)::int AS active FROM ${server.schema}.jobs`,
        );
        assert.deepEqual(
          [delayed + waiting + counts.active + counts.completed + counts.failed, counts.active],
          [stored.all, stored.active],
        );
      };
      await expectTrueCounts();
      const lasting = queueWith(limits);
      while ((await kit.jobs.unfinished()).length > 0) {
        await kit.jobs.maintain([lasting]);
        const leases = await kit.claim(100, lasting);
        await kit.jobs.settle(
          lasting,
          leases.map((lease) => ({ lease, outcome: completed() })),
        );
      }
      await expectTrueCounts();
      assert.deepEqual([await kit.jobs.openBatches("q", 9), await kit.jobs.busiestKeys("q", 9)], [[], []]);
    },
  );
}

onPostgres("one list may replace and debounce its own jobs, in any order", async (server, keep) => {
  const kit = helpers(keep(await open({ url: server.url, timeoutSeconds: 60 })));
  const edit = (key, data) => job({ debounce: { key, seconds: 0 }, dataJson: `${data}` });
  const put = (id, data) => job({ id, ifExists: "replace", dataJson: `${data}` });
  const list = [
    edit("a", 1),
    job({ id: "a" }),
    edit("b", 2),
    put("a", 3),
    edit("a", 4),
    put("c", 5),
    edit("a", 6),
    put("c", 7),
    job({ id: "c" }),
  ];
  const { ids, added } = await kit.jobs.add(list);
  assert.deepEqual([ids[4], ids[6], added.lastIndexOf(true), added.indexOf(false)], [ids[0], ids[0], 7, 8]);
  assert.deepEqual(
    (await kit.claim(9)).map(({ dataJson }) => dataJson),
    ["6", "2", "3", "7"],
  );
});

onPostgres("an add that Postgres refuses does not fail those that share its commit", async (server, keep) => {
  const kit = helpers(keep(await open({ url: server.url, timeoutSeconds: 60 })));
  const answers = await Promise.allSettled([
    kit.add("a"),
    kit.add("b"),
    kit.add({ id: "c", priority: 2 ** 40 }),
    kit.add("b", "d"),
  ]);
  assert.deepEqual(
    answers.map(({ value, reason }) => value ?? reason.kind),
    [["a"], ["b"], "invalid", ["b", "d"]],
  );
  await kit.expectCounts({ waiting: 3 });
});
