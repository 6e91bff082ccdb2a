// An add commits before it is on disk, and answers only once it is. The server here writes its log only when a commit waits
// for that, so a crash loses every commit that nobody has waited for.
import assert from "node:assert/strict";
import { test } from "node:test";
import { until } from "../support/basics.ts";
import { startPostgres } from "../support/postgres.ts";
import { tidily } from "../support/tidily.ts";
import { helpers } from "./conformance/kit.ts";
import { open, POSTGRES } from "./postgres-support.ts";

const LAZY_LOG = { wal_writer_delay: "10s", wal_writer_flush_after: "1GB", autovacuum: "off" };

for (const [kind, fields] of Object.entries({ "without an id": {}, "with an id": { id: "chosen" } })) {
  test(
    `a job ${kind} survives a crash of the server right after its add`,
    POSTGRES,
    tidily(async (keep) => {
      const server = await startPostgres({ settings: LAZY_LOG });
      keep({ close: () => server.stop() });
      const kit = helpers(keep(await open({ url: server.url })));
      // The first add moves a sequence on, which is written at once.
      await kit.add({});
      const [id] = await kit.add(fields);
      await server.restart();
      await until(() => kit.observe().catch(() => false));
      await kit.expectJob(id, { state: "waiting" });
    }),
  );
}

test(
  "an add that fails after its commit is an outage, and is not sent again",
  POSTGRES,
  tidily(async (keep) => {
    const server = await startPostgres();
    keep({ close: () => server.stop() });
    const kit = helpers(keep(await open({ url: server.url })));
    await server.query("ALTER TABLE millrace.spent_ids ADD CHECK (source <> '')");
    // The last two wait behind the first, and are refused with it.
    const adds = await Promise.allSettled([kit.add({}), kit.add({}), kit.add({})]);
    for (const { reason } of adds)
      assert.match(`${reason.kind} ${reason.message}`, /^unavailable .*may not be on disk/);
    assert.equal((await until(() => kit.observe().catch(() => false))).sources.q.jobs.waiting, 1);
  }),
);
