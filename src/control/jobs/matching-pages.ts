// Finds the jobs of a change in bulk, while the caller changes them. Removing a job lets others in, and so moves them
// under the cursor. The jobs that are meant are still those that matched when the removal was asked for, so one that
// touches keys, sequences or batches goes through the source in several rounds. Any other takes one.
import { setImmediate } from "node:timers/promises";
import type { JobView } from "../../model/api/views.ts";
import type { JobFilter, Store } from "../../store/ports.ts";
import { STEP_JOBS } from "./lists.ts";

/** A round leaves only jobs that were let in during it, so few are needed. This ends them if a job cannot be removed. */
const MAX_ROUNDS = 20;

/** Says of a job whether to take it in this round, which counts from 1, and whether it calls for another round. */
type Chooser = (job: JobView, round: number) => { take: boolean; again?: boolean };

/** The ids of the jobs that match, a page at a time. It lets the event loop turn in between. */
export async function* matchingPages(
  store: Store,
  sources: string[],
  filter: JobFilter,
): AsyncGenerator<{ source: string; ids: string[] }> {
  const choose = chooserFor(filter, store.nowMs());
  for (const source of sources) {
    for (let round = 1, isLast = false; !isLast && round <= MAX_ROUNDS; round++) {
      isLast = true;
      let cursor: string | undefined;
      do {
        const page = await store.jobs.list(source, filter, { limit: STEP_JOBS, cursor, brief: true });
        const ids: string[] = [];
        for (const job of page.jobs) {
          const { take, again } = choose(job, round);
          if (take) ids.push(job.id);
          if (again) isLast = false;
        }
        if (ids.length > 0) yield { source, ids };
        cursor = page.nextCursor;
        await setImmediate();
      } while (cursor !== undefined);
    }
  }
}

function chooserFor({ state }: JobFilter, startMs: number): Chooser {
  if (state === "waiting") return createWaitingChooser(startMs);
  return state === "delayed" ? chooseDelayed : () => ({ take: true });
}

/** A job that may be blocking others goes after them. Otherwise they would be let in, and run. */
const chooseDelayed: Chooser = ({ blockedBy, sequence, batch }, round) => {
  const mayBlock = blockedBy === null && (sequence !== null || batch !== null);
  return round === 1 ? { take: !mayBlock, again: mayBlock } : { take: mayBlock };
};

/**
 * The next of a sequence, and the `onEnd` job of a batch, were not waiting until the removal let them in, and are spared.
 * A held job was waiting, but may be let in at a place that the cursor has passed, so keys call for another round.
 */
function createWaitingChooser(startMs: number): Chooser {
  const sequences = new Set<string>();
  const batches = new Set<string>();
  return ({ id, queue, key, sequence, batch, enqueuedAt }, round) => {
    const sequenceName = sequence === null ? undefined : `${queue}/${sequence}`;
    // A sequence has one waiting job at most, so a second that is seen has come in place of the first.
    const wasBlocked = (sequenceName !== undefined && sequences.has(sequenceName)) || batches.has(id);
    if (wasBlocked || (round > 1 && (key === null || Date.parse(enqueuedAt) > startMs))) return { take: false };
    if (sequenceName !== undefined) sequences.add(sequenceName);
    if (batch) batches.add(batch.id);
    return { take: true, again: key !== null };
  };
}
