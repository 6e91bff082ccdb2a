import { declareQueue } from "../../src/config/queues.ts";
import { recurringSchema } from "../../src/config/schema/recurring.ts";
import { createOperations } from "../../src/control/operations.ts";
import { runTimeRecurringJobs } from "../../src/control/recurring/due.ts";
import { setRecurring } from "../../src/control/recurring/entries.ts";
import { openStore } from "../../src/store/open.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { silentLogger } from "../../src/util/log.ts";
import { onEachStore } from "../support/manager.ts";

export const HOUR = 3600;
export const HOURLY = { cron: "0 * * * *", queue: "q", name: "report" };

export function catalogWith({ queues = ["q", "other"], handlers = ["report", "sync"], recurring = [] } = {}) {
  const jobs = { dedupeSeconds: 0, leaseSeconds: 86_400 };
  return {
    queues: queues.map((queue) => (typeof queue === "string" ? declareQueue(queue, { jobs }) : queue)),
    handlers: handlers.map((handler) => (typeof handler === "string" ? { name: handler } : handler)),
    acceptsAnyName: false,
    recurring: recurringSchema.parse(recurring),
    maxWorkers: null,
  };
}

/** The store, with `around(call, name, args)` put around each call. */
export function intercepted(store, around) {
  const wrap = (port) =>
    new Proxy(port, {
      get:
        (_, name) =>
        (...args) =>
          around(() => port[name](...args), name, args),
    });
  return { ...store, jobs: wrap(store.jobs), control: wrap(store.control) };
}

/** Declares the same tests for every store. `inWorld(use)` runs `use` on an empty one, at ten past midnight. */
export function inEachWorld(title, declare) {
  const sqlite = { type: "sqlite", path: ":memory:", durability: "normal" };
  onEachStore(title, (newStore, kind) =>
    declare(async (use) => inWorld(kind === "sqlite" ? sqlite : { type: kind, url: await newStore() }, use)),
  );
}

/** Recurring jobs take the time only from `store.nowMs`, so a virtual clock serves on a server too. */
export async function inWorld(config, use) {
  const clock = new VirtualClock("2030-01-01T00:10:00Z");
  const opened = await openStore(config, config.type === "sqlite" ? { clock } : {});
  const store = { ...opened, nowMs: () => clock.nowMs() };
  const lines = [];
  const note = (message, fields) => lines.push({ message, ...fields });
  const log = { ...silentLogger, warn: note, error: note };
  const contextOn = (through) => createOperations({ store: through, clock, log, catalog: () => world.catalog });
  const leader = (through = store) => runTimeRecurringJobs({ store: through, log });
  const first = leader();
  const world = {
    catalog: catalogWith(),
    context: contextOn(store),
    store,
    clock,
    lines,
    contextOn,
    leader,
    set: (id, fields = {}) => setRecurring(world.context, id, { ...HOURLY, ...fields }),
    setMany: (count, fields = {}, prefix = "r") =>
      Promise.all(Array.from({ length: count }, (_, index) => world.set(`${prefix}${index}`, fields))),
    /** Moves the clock, and runs a cycle with all the work that it starts. */
    async after(seconds, who = first) {
      clock.jump(seconds);
      await who.enqueueDue(world.catalog);
      await who.idle();
    },
    /** Runs what is waiting and removes it, so that only the memory of its id can stop a double. Gives `id@time`. */
    async drain(source = "q") {
      const { config: queue } = catalogWith({ queues: [source] }).queues[0];
      const outcome = { kind: "completed", resultJson: "null", followUps: [] };
      const ids = [];
      for (;;) {
        const { jobs } = await store.jobs.claim(queue, 1000);
        if (jobs.length === 0) return ids.map((id) => id.replace(/@.{11}(.{8}).*$/, "@$1")).sort();
        const settlements = jobs.map((lease) => ({ lease, outcome }));
        const claimed = jobs.map(({ id }) => id);
        await store.jobs.settle(queue, settlements);
        await store.jobs.remove(source, claimed);
        ids.push(...claimed);
      }
    },
  };
  try {
    await use(world);
  } finally {
    await opened.close();
  }
}
