// How jobs are kept in Postgres. Each call of the port is one function in the database, so that it takes one round trip and
// holds no lock while it waits for this process. sql/ has those functions, and the files here make their arguments and read
// their answers. A producer's transaction only appends to an inbox (sql/adding/inbox.ts), and so waits for nobody. All else
// is a short step under its source's lock (sql/source.ts), in which the inbox is taken in. sql/tables.ts describes the
// tables, sql/claiming/ makes claims, and sql/lanes/ keeps each key's counts and turn.

import type { JobStore } from "../../ports.ts";
import type { Database } from "../database.ts";
import { addJobs } from "./add.ts";
import { inGroups } from "./add-group.ts";
import { Calls, type OwnChanges } from "./calls.ts";
import { claimJobs } from "./claim.ts";
import { renewLeases, report } from "./leases.ts";
import { listJobs } from "./list.ts";
import { createMaintenance } from "./maintain.ts";
import { observeQueues, unfinishedSources } from "./observe.ts";
import { operate } from "./operate.ts";
import { busiestKeys, getAttempts, getBatch, getJob, openBatches, type Read } from "./read.ts";
import { settleJobs } from "./settle.ts";

export { addInTransaction } from "./add.ts";
export { jobsSchema } from "./sql/index.ts";

export function createJobStore(database: Database, own?: OwnChanges): Omit<JobStore, "watch"> {
  const calls = new Calls(database, own);
  return {
    add: inGroups((jobs) => addJobs(calls, jobs)),
    claim: (queue, count, maxBytes) => claimJobs(calls, queue, count, maxBytes),
    renew: (leases, leaseSeconds) => renewLeases(calls, leases, leaseSeconds),
    settle: (queue, settlements) => settleJobs(calls, queue, settlements),
    report: (lease, update) => report(calls, lease, update),
    maintain: createMaintenance(calls),
    observe: (queues) => observeQueues(calls, queues),
    get: (source, id) => getJob(calls, source, id),
    attempts: (source, id) => getAttempts(calls, source, id),
    list: (source, filter, page) => listJobs(calls, source, filter, page),
    retry: (source, ids, who) => operate(calls, source, ids, { action: "retry", who }),
    remove: (source, ids, state) => operate(calls, source, ids, { action: "remove", state }),
    cancel: async (source, id, who) => (await operate(calls, source, [id], { action: "cancel", who })) > 0,
    promote: async (source, id) => (await operate(calls, source, [id], { action: "promote" })) > 0,
    batch: (source, id) => getBatch(calls, source, id),
    openBatches: (source, limit) => openBatches(calls, source, limit),
    busiestKeys: (source, limit) => busiestKeys(calls, source, limit),
    setPaused: async (sources, paused) => void (await calls.change("set_paused", [sources, paused])),
    unfinished: () => unfinishedSources(calls),
    knows: async (source) => (await calls.quietly<Read<boolean>>("is_used", [source])).value,
  };
}
