import assert from "node:assert/strict";
import { completed, failed, idsOf, queueWith, SHORT_MS } from "./kit.ts";

export function retention(it) {
  it("keeps the newest finished jobs, with a separate count for failed ones", async (kit) => {
    const queue = queueWith({ keepCompleted: { count: 1 }, keepFailed: { count: 2 } });
    for (const n of [1, 2, 3]) {
      await kit.finish(`done${n}`, completed(), queue);
      await kit.finish(`broken${n}`, failed(), queue);
      await kit.pass(5);
    }
    await kit.jobs.maintain([queue]);
    assert.deepEqual(idsOf(await kit.listAll()).sort(), ["broken2", "broken3", "done3"]);
    await kit.expectCounts({ completed: 1, failed: 2 });
  });

  it("drops finished jobs by age, and never an unfinished one", async (kit) => {
    const queue = queueWith({ keepCompleted: { seconds: SHORT_MS / 1000 } });
    await kit.finish("done", completed(), queue);
    await kit.finish("broken", failed(), queue);
    await kit.start("running");
    await kit.add("waiting");
    await kit.pass(SHORT_MS + 1);
    await kit.jobs.maintain([queue]);
    await kit.expectCounts({ failed: 1, active: 1, waiting: 1 });
    assert.equal(await kit.get("done"), undefined);
  });

  it("remembers the id of a pruned job", async ({ finish, jobs, add, expectCounts }) => {
    const queue = queueWith({ keepCompleted: { count: 0 } });
    await finish("a", completed(), queue);
    await jobs.maintain([queue]);
    await add("a");
    await expectCounts({});
  });

  it("catches up with a lowered count, a bounded step at a time", async ({ add, claim, jobs, observe }) => {
    await add(...Array.from({ length: 3000 }, () => ({})));
    for (let leases = await claim(1000); leases.length > 0; leases = await claim(1000)) {
      const settlements = leases.map((lease) => ({ lease, outcome: completed() }));
      await jobs.settle(queueWith(), settlements);
    }
    for (let call = 0; call < 30; call++) await jobs.maintain([queueWith({ keepCompleted: { count: 10 } })]);
    assert.equal((await observe()).sources.q.jobs.completed, 10);
  });
}
