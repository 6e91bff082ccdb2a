import { recurringJobs } from "../../control/recurring/configured.ts";
import { runTimeRecurringJobs } from "../../control/recurring/due.ts";
import { summaryOf } from "../../model/enqueue/new-job.ts";
import type { Catalog } from "../../model/status.ts";
import { CURRENT, sharedState } from "../../store/state.ts";
import { count } from "../../util/text.ts";
import type { HostContext } from "../context.ts";

const UNLISTED_CHECK_MS = 60_000;

/** The work on the store that one host does for all: the stored catalog, recurring jobs, and jobs that no queue lists. */
export function createHousekeeping({ config, store, clock, log }: HostContext) {
  const { intervalSeconds } = config.scaling;
  const setAtRunTime = runTimeRecurringJobs({ store, log, intervalSeconds });
  let stored: { catalog: Catalog; version: string | undefined; enqueueDue(): Promise<void> } | undefined;
  let checkAtMs = 0;
  let warnedOf = new Set<string>();

  /** Stores the cluster's catalog if it has changed, and adds the recurring jobs of both kinds that are due. */
  async function follow(catalog: Catalog): Promise<void> {
    if (catalog !== stored?.catalog) {
      const version = await sharedState(store.control).catalog.put(CURRENT, catalog);
      const jobs = catalog.recurring;
      const { enqueueDue } = recurringJobs({ store, log, intervalSeconds, jobs, catalog: summaryOf(catalog) });
      stored = { catalog, version, enqueueDue };
      checkAtMs = 0;
    }
    await Promise.all([stored.enqueueDue(), setAtRunTime.enqueueDue(catalog)]);
    if (clock.elapsedMs() < checkAtMs) return;
    checkAtMs = clock.elapsedMs() + UNLISTED_CHECK_MS;
    await warnOfUnlisted(catalog);
  }

  /** A queue that was renamed or taken out of the config leaves its jobs behind. Each is warned of once. */
  async function warnOfUnlisted(catalog: Catalog): Promise<void> {
    const listed = new Set(catalog.queues.flatMap(({ config }) => config.sources));
    const unlisted = (await store.jobs.unfinished()).filter(({ source }) => !listed.has(source));
    for (const { source, jobs } of unlisted) {
      if (warnedOf.has(source)) continue;
      const advice = `add it to a queue's sources to run them, or see them with \`millrace jobs list ${source}\``;
      log.warn(`"${source}" holds ${count(jobs, "unfinished job")}, but no host has it: ${advice}`, { queue: source });
    }
    warnedOf = new Set(unlisted.map(({ source }) => source));
  }

  return { follow, catalogVersion: () => stored?.version, stop: setAtRunTime.stop };
}
