// The leader's work on the recurring jobs that were set at run time. It holds none of them in memory. Each cycle it asks
// the store for one batch of those that are due, and while there are more it goes on in the background, a batch at a time.
// An entry whose jobs cannot be added is set aside for a while, so that it does not stand before the others. A review goes
// through all entries when a term begins, the queues or handlers change, or the clock is set far back: it sets aside those
// that cannot work, and brings back those that can.

import { setImmediate } from "node:timers/promises";
import { summaryOf } from "../../model/enqueue/new-job.ts";
import { isUnavailable, messageOf } from "../../model/errors.ts";
import type { Catalog } from "../../model/status.ts";
import { Documents } from "../../store/documents.ts";
import type { Store } from "../../store/ports.ts";
import { CURRENT } from "../../store/state.ts";
import type { Logger } from "../../util/log.ts";
import { ENTRIES_A_CALL, problemOf, RecurringDocuments, type StoredEntry } from "./documents.ts";
import { createNotices } from "./notices.ts";
import { AHEAD_MS, advance, CANNOT_BE_ADDED, dueAtMs, LATE_MS, type Round } from "./occurrences.ts";

const SET_ASIDE_MS = 300_000;

/** Stored while more is due than one batch holds, so that it outlasts a change of leader. */
interface Backlog {
  /** Lateness is judged as of this time, so that no occurrence is missed by waiting for its batch. */
  sinceMs: number;
  /** When the latest batch began. A long gap after it was an outage. */
  workedAtMs: number;
}

interface Options {
  store: Store;
  log: Logger;
  /** How often `enqueueDue` is called. */
  intervalSeconds?: number;
}

export function runTimeRecurringJobs({ store, log, intervalSeconds = 0 }: Options) {
  const documents = new RecurringDocuments(store.control);
  const backlogs = new Documents<Backlog>(store.control, "recurring-backlog");
  const notices = createNotices(log, () => store.nowMs());
  const lateMs = LATE_MS + intervalSeconds * 1000;
  /** The latest catalog, and as text the part of it that says which entries can work. */
  let known: { catalog: Catalog; fingerprint: string } | undefined;
  let lastCallMs = Number.NEGATIVE_INFINITY;
  /** Present until the review has passed the last entry. */
  let review: { afterId?: string } | undefined;
  let working: Promise<void> | undefined;
  let isStopped = false;

  /** Resolves after the first batch, or at once if earlier work is still going on. It never rejects. */
  async function enqueueDue(catalog: Catalog): Promise<void> {
    const fingerprint = catalog === known?.catalog ? known.fingerprint : fingerprintOf(catalog);
    const nowMs = store.nowMs();
    if (fingerprint !== known?.fingerprint || nowMs < lastCallMs - AHEAD_MS) review = {};
    known = { catalog, fingerprint };
    lastCallMs = nowMs;
    if (working || isStopped) return notices.flush();
    const first = step(catalog);
    working = first.then(async (hasMore) => {
      while (hasMore && !(await setImmediate().then(() => isStopped))) hasMore = await step(known?.catalog ?? catalog);
      working = undefined;
      notices.flush();
    });
    await first;
  }

  /** Resolves to whether there is more to do at once. After a failure, the next cycle tries again. */
  async function step(catalog: Catalog): Promise<boolean> {
    // Taken together with the catalog, since a newer catalog starts a review of its own.
    const current = review;
    try {
      const isBehind = await addDueBatch(catalog);
      if (current) await reviewPage(catalog, current);
      return isBehind || review !== undefined;
    } catch (error) {
      notices.add("error", "recurring jobs cannot be added, and will be tried again", { error: messageOf(error) });
      return false;
    }
  }

  /** Resolves to whether more may be due. */
  async function addDueBatch(catalog: Catalog): Promise<boolean> {
    const nowMs = store.nowMs();
    const entries = await documents.due(nowMs, ENTRIES_A_CALL);
    if (entries.length === 0) return false;
    const round = await roundAt(catalog, nowMs);
    const advanced = await handle(round, catalog, entries);
    const isBehind = entries.length === ENTRIES_A_CALL || advanced.some((entry) => dueAtMs(entry) <= nowMs);
    if (isBehind) await backlogs.put(CURRENT, { sinceMs: round.sinceMs, workedAtMs: nowMs }, { ttlMs: lateMs });
    else if (round.sinceMs !== nowMs) await backlogs.delete(CURRENT);
    return isBehind;
  }

  async function reviewPage(catalog: Catalog, current: { afterId?: string }): Promise<void> {
    const { entries, lastId } = await documents.page({ after: current.afterId, limit: ENTRIES_A_CALL });
    const nowMs = store.nowMs();
    const misplaced = entries.filter(({ job, position, setAsideUntilMs }) => {
      if (Math.max(position.throughMs, setAsideUntilMs ?? 0) > nowMs + AHEAD_MS) return true;
      return (setAsideUntilMs === undefined) !== (problemOf(catalog, job) === undefined);
    });
    if (misplaced.length > 0) await handle(await roundAt(catalog, nowMs), catalog, misplaced);
    current.afterId = lastId;
    if (lastId === undefined && review === current) review = undefined;
  }

  async function roundAt(catalog: Catalog, nowMs: number): Promise<Round> {
    const backlog = await backlogs.get(CURRENT);
    const isUnbroken = backlog && Math.abs(nowMs - backlog.workedAtMs) <= lateMs;
    return {
      store,
      catalog: summaryOf(catalog),
      nowMs,
      sinceMs: isUnbroken ? Math.min(backlog.sinceMs, nowMs) : nowMs,
      lateMs,
      save: (entries) => documents.save(entries.map(({ job, position, version }) => ({ job, position, version }))),
      warn: (message, fields) => notices.add("warn", message, fields),
    };
  }

  /** Moves each entry on or sets it aside, and gives those that it moved on. */
  async function handle(round: Round, catalog: Catalog, entries: StoredEntry[]): Promise<StoredEntry[]> {
    const problems = new Map(entries.map(({ job }) => [job.id, problemOf(catalog, job)]));
    const { sound = [], broken = [] } = Object.groupBy(entries, ({ job }) =>
      problems.get(job.id) ? "broken" : "sound",
    );
    await setAside(round, broken, ({ job }) => problems.get(job.id));
    try {
      return await moveOn(round, sound);
    } catch (error) {
      if (isUnavailable(error)) throw error;
      // The store has refused a job, as Redis does when another program's key stands where its queue should be.
      for (const ofOneQueue of Map.groupBy(sound, ({ job }) => job.queue).values())
        await moveOnAlone(round, ofOneQueue);
      return [];
    }
  }

  async function moveOn(round: Round, entries: StoredEntry[]): Promise<StoredEntry[]> {
    const advanced = await advance(round, entries);
    // One that had nothing to add is saved too. That gives it its true due time, or it would be found again and again.
    const versions = new Map(entries.map(({ job, version }) => [job.id, version]));
    const unsaved = advanced.filter(({ job, version }) => version === versions.get(job.id));
    if (unsaved.length > 0) await round.save(unsaved);
    return advanced;
  }

  async function moveOnAlone(round: Round, entries: StoredEntry[]): Promise<void> {
    const readAgain = () => documents.readAll(entries.map(({ job }) => job.id));
    try {
      await moveOn(round, await readAgain());
    } catch (error) {
      if (isUnavailable(error)) throw error;
      await setAside(round, await readAgain(), () => messageOf(error));
    }
  }

  /** Their positions stay, so once they are back the time in between counts as an outage. */
  async function setAside(round: Round, entries: StoredEntry[], errorOf: (entry: StoredEntry) => string | undefined) {
    if (entries.length === 0) return;
    await documents.save(entries.map((entry) => ({ ...entry, setAsideUntilMs: round.nowMs + SET_ASIDE_MS })));
    for (const entry of entries)
      notices.add("error", CANNOT_BE_ADDED, { recurring: entry.job.id, error: errorOf(entry) });
  }

  return {
    enqueueDue,
    /** Resolves once the work in the background has ended. */
    idle: () => working,
    /** Lets the batch that is under way end, and leaves the rest to the next leader. */
    async stop(): Promise<void> {
      isStopped = true;
      await working;
      notices.flush(0);
    },
  };
}

function fingerprintOf(catalog: Catalog): string {
  return JSON.stringify([summaryOf(catalog), catalog.recurring.map(({ id }) => id)]);
}
