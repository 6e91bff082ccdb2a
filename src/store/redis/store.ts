// The Redis store. Jobs live in BullMQ's keys and move as BullMQ's own Lua scripts move them, so that its producers, workers
// and dashboards can share them. Each method of the ports is a TypeScript function that decides what it can by ../rules.ts, and
// a Lua file of the same name that takes the atomic step: jobs/ changes and lists jobs, observe/ reads and watches queues,
// and control.ts keeps documents and logs. lua/ holds the modules that those scripts share, each required by its base name,
// script.ts links each script with the modules it requires, and session.ts runs it over a connection (link.ts) that fails
// fast and mends itself.
//
// BullMQ knows nothing of keys, sequences and batches, which are a job's ties (lua/ties/ties.lua). A job that they keep out
// of BullMQ's line is parked in its set `waiting-children`, and ordered in keys of our own. lua/ties/admission.lua lets
// such jobs go, lua/ties/keys.lua and lua/ties/turns.lua choose among them, and lua/ties/reconciling.lua mends what other
// programs do to them.

import type { RedisConfig } from "../../config/schema/store.ts";
import { capabilitiesOf } from "../capabilities.ts";
import type { Store, StoreOptions } from "../ports.ts";
import { toAddress } from "./address.ts";
import { checkServer } from "./check.ts";
import { createControlStore } from "./control.ts";
import { createAdder } from "./jobs/add.ts";
import { createClaim } from "./jobs/claim.ts";
import { renew, report } from "./jobs/leases.ts";
import { attempts, get, list } from "./jobs/list.ts";
import { maintain } from "./jobs/maintain.ts";
import { cancel, promote, remove, retry, setPaused } from "./jobs/operate.ts";
import { settle } from "./jobs/settle.ts";
import { batch, busiestKeys, openBatches } from "./jobs/summaries.ts";
import { createDiscovery } from "./observe/discover.ts";
import { createEventReaders } from "./observe/event-reader.ts";
import { createWorkerObserver } from "./observe/foreign-workers.ts";
import { createObserver, KNOWS, unfinished } from "./observe/observe.ts";
import { Watcher } from "./observe/watcher.ts";
import { createWorkerNames } from "./observe/worker-names.ts";
import { Session } from "./session.ts";

/** Rejects if Redis cannot be reached now. Once open, the store outlasts any outage. */
export async function openRedisStore(config: RedisConfig, options: StoreOptions): Promise<Store> {
  const session = new Session(toAddress(config), options);
  await session.link.open();
  const readers = createEventReaders(session);
  const workerNames = createWorkerNames(session);
  const watcher = new Watcher(session, workerNames.hide);
  const adder = createAdder(session, (jobs) => watcher.announce(jobs));
  return {
    description: session.address.description,
    capabilities: capabilitiesOf(config),
    control: createControlStore(session),
    jobs: {
      add: adder.add,
      claim: createClaim(session, workerNames.show),
      renew: (leases, leaseSeconds) => renew(session, leases, leaseSeconds),
      settle: (queue, settlements) => settle(session, queue, settlements),
      report: (lease, update) => report(session, lease, update),
      maintain: (queues) => maintain(session, queues),
      observe: createObserver(session, readers),
      watch: (sources, listener) => watcher.watch(sources, listener),
      get: (source, id) => get(session, source, id),
      attempts: (source, id) => attempts(session, source, id),
      list: (source, filter, page) => list(session, source, filter, page),
      retry: (source, ids, who) => retry(session, source, ids, who),
      remove: (source, ids, state) => remove(session, source, ids, state),
      cancel: (source, id, who) => cancel(session, source, id, who),
      promote: (source, id) => promote(session, source, id),
      batch: (source, id) => batch(session, source, id),
      openBatches: (source, limit) => openBatches(session, source, limit),
      busiestKeys: (source, limit) => busiestKeys(session, source, limit),
      setPaused: (sources, paused) => setPaused(session, sources, paused),
      unfinished: () => unfinished(session),
      knows: (source) => session.read(KNOWS, { source }),
      discover: createDiscovery(session),
      observeWorkers: createWorkerObserver(session, readers),
    },
    nowMs: () => session.nowMs(),
    check: () => checkServer(session),
    async admitManager(host) {
      session.host = host;
      session.openSecondLink();
      return "shared";
    },
    async close() {
      watcher.close();
      adder.flush();
      workerNames.close();
      await session.close();
    },
  };
}
