import type { CatalogSummary } from "../../model/enqueue/new-job.ts";
import { messageOf } from "../../model/errors.ts";
import type { RecurringJob } from "../../model/status.ts";
import { Documents } from "../../store/documents.ts";
import type { Store } from "../../store/ports.ts";
import type { Logger } from "../../util/log.ts";
import {
  advance,
  CANNOT_BE_ADDED,
  dueAtMs,
  LATE_MS,
  type Position,
  type Round,
  startingPosition,
  templateOf,
} from "./occurrences.ts";

const RETRY_MS = 1000;

interface RecurringOptions {
  store: Store;
  jobs: readonly RecurringJob[];
  catalog: CatalogSummary;
  log: Logger;
  /** How often `enqueueDue` is called, so that the wait for the next call never counts as missing an occurrence. */
  intervalSeconds?: number;
}

/** Adds the occurrences of the config's recurring jobs. The store holds only their positions, by id. */
export function recurringJobs({ store, jobs, catalog, log, intervalSeconds = 0 }: RecurringOptions) {
  const positions = new Documents<Position>(store.control, "recurring");
  /** By job: the span in which there is no need to ask the store, and the error that began it, if one did. */
  const quiet = new Map<string, { sinceMs: number; untilMs: number; error?: string }>();

  /** Never rejects: a job that cannot be added is logged and tried again, and holds up no other. */
  async function enqueueDue(): Promise<void> {
    const nowMs = store.nowMs();
    const round: Round = {
      store,
      catalog,
      nowMs,
      sinceMs: nowMs,
      lateMs: LATE_MS + intervalSeconds * 1000,
      save: (entries) =>
        Promise.all(
          entries.map(({ job, position, version }) => positions.put(job.id, position, { ifVersion: version })),
        ),
      warn: (message, fields) => log.warn(message, fields),
    };
    await Promise.all(jobs.map((job) => visit(round, job)));
  }

  async function visit(round: Round, job: RecurringJob): Promise<void> {
    const { nowMs } = round;
    const last = quiet.get(job.id);
    if (last && nowMs >= last.sinceMs && nowMs < last.untilMs) return;
    try {
      quiet.set(job.id, { sinceMs: nowMs, untilMs: await addDue(round, job) });
    } catch (thrown) {
      const error = messageOf(thrown);
      quiet.set(job.id, { sinceMs: nowMs, untilMs: nowMs + RETRY_MS, error });
      if (error === last?.error) return;
      log.error(CANNOT_BE_ADDED, { recurring: job.id, error });
    }
  }

  /** Returns when to look again: now, if another manager got in between. */
  async function addDue(round: Round, job: RecurringJob): Promise<number> {
    // Checked on every visit, so that a name with no handler is reported at start and not in the night.
    templateOf(catalog, job);
    const stored = await positions.read(job.id);
    const position = stored?.value ?? startingPosition(job, round.nowMs);
    const [advanced] = await advance(round, [{ job, position, version: stored?.version ?? null }]);
    return advanced ? dueAtMs(advanced) : round.nowMs;
  }

  return { enqueueDue };
}
