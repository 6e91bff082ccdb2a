// How the store holds the recurring jobs that are set at run time. One document has an entry together with its position,
// so that a single compare-and-set guards both, and it is due when the entry next needs the leader. An empty document of
// the same key and due time stands in a space for the entry's queue, by which a queue's entries are listed and counted.
// The two are always written in one atomic step.

import { cronOf, nextOccurrenceMs } from "../../config/schema/cron.ts";
import { summaryOf } from "../../model/enqueue/new-job.ts";
import { messageOf } from "../../model/errors.ts";
import type { Catalog, RecurringJob } from "../../model/status.ts";
import type { ControlStore, DocumentChange, DueCount, Entry } from "../../store/ports.ts";
import { dueAtMs, type Tracked, templateOf } from "./occurrences.ts";

/** An entry's data, as JSON. It is read and written again with every occurrence. */
export const MAX_RECURRING_DATA_BYTES = 16 * 1024;
/** Entries in one call of the store, which with that limit is about 4 MiB at most. */
export const ENTRIES_A_CALL = 250;

const ENTRIES = "recurring-entry";
const spaceOfQueue = (queue: string) => `recurring-in/${queue}`;

export interface StoredEntry extends Tracked {
  /** Its jobs could not be added, so it is not due again until this time. */
  setAsideUntilMs?: number;
}

export class RecurringDocuments {
  readonly #control: ControlStore;

  constructor(control: ControlStore) {
    this.#control = control;
  }

  async read(id: string): Promise<StoredEntry | undefined> {
    const document = await this.#control.get(ENTRIES, id);
    return document && toStoredEntry(document);
  }

  /** Those of these that exist. */
  async readAll(ids: string[]): Promise<StoredEntry[]> {
    return (await Promise.all(ids.map((id) => this.read(id)))).filter((entry) => entry !== undefined);
  }

  /** `lastId` is where the next page starts, and is absent if this one was not full. */
  async page(query: { limit: number; after?: string; queue?: string }) {
    const { queue, ...range } = query;
    const documents = await this.#control.page(queue === undefined ? ENTRIES : spaceOfQueue(queue), range);
    const lastId = documents[range.limit - 1]?.key;
    if (queue === undefined) return { entries: documents.map(toStoredEntry), lastId };
    const found = await this.readAll(documents.map(({ key }) => key));
    return { entries: found.filter(({ job }) => job.queue === queue), lastId };
  }

  async due(untilMs: number, limit: number): Promise<StoredEntry[]> {
    return (await this.#control.due(ENTRIES, { untilMs, limit })).map(toStoredEntry);
  }

  /** When a queue's entries have their next occurrences. Those that are set aside do not count. */
  countDue(queue: string, query: Parameters<ControlStore["countDue"]>[1]): Promise<DueCount[]> {
    return this.#control.countDue(spaceOfQueue(queue), query);
  }

  /** Stores new positions of entries that are otherwise unchanged, as `Round.save` does. */
  save(entries: StoredEntry[]): Promise<(string | undefined)[]> {
    // A note of pending occurrences is cleared a moment later, and the queue's document can wait until then.
    const isPassing = (entry: StoredEntry) => entry.position.pendingMs.length > 0 && !entry.setAsideUntilMs;
    return this.#control.write(
      entries.map((entry) => (isPassing(entry) ? [entryChange(entry)] : [entryChange(entry), queueChange(entry)])),
    );
  }

  /** False if someone else has changed the entry since `entry.version`. */
  async set(entry: StoredEntry, earlierQueue: string | undefined): Promise<boolean> {
    const changes = [entryChange(entry), queueChange(entry)];
    if (earlierQueue !== undefined && earlierQueue !== entry.job.queue) {
      changes.push({ space: spaceOfQueue(earlierQueue), key: entry.job.id, json: null });
    }
    return this.#writeDurably(changes);
  }

  /** False if someone else has changed the entry since it was read. */
  remove({ job, version }: StoredEntry): Promise<boolean> {
    return this.#writeDurably([
      { space: ENTRIES, key: job.id, json: null, ifVersion: version },
      { space: spaceOfQueue(job.queue), key: job.id, json: null },
    ]);
  }

  async #writeDurably(changes: DocumentChange[]): Promise<boolean> {
    const [version] = await this.#control.write([changes], { durable: true });
    return version !== undefined;
  }
}

function toStoredEntry({ json, version }: Entry): StoredEntry {
  return { ...JSON.parse(json), version };
}

function entryChange({ version, ...entry }: StoredEntry): DocumentChange {
  const dueMs = entry.setAsideUntilMs ?? finiteDueAtMs(entry);
  return { space: ENTRIES, key: entry.job.id, json: JSON.stringify(entry), ifVersion: version, dueAtMs: dueMs };
}

function queueChange(entry: StoredEntry): DocumentChange {
  const dueMs = entry.setAsideUntilMs ? undefined : finiteDueAtMs(entry);
  return { space: spaceOfQueue(entry.job.queue), key: entry.job.id, json: "null", dueAtMs: dueMs };
}

function finiteDueAtMs(entry: Omit<Tracked, "version">): number | undefined {
  const atMs = dueAtMs(entry);
  return Number.isFinite(atMs) ? atMs : undefined;
}

const configuredById = new WeakMap<Catalog, Map<string, RecurringJob>>();

/** The config's entry of this id, if it has one. */
export function configuredEntry(catalog: Catalog, id: string): RecurringJob | undefined {
  if (!configuredById.has(catalog)) configuredById.set(catalog, new Map(catalog.recurring.map((job) => [job.id, job])));
  return configuredById.get(catalog)?.get(id);
}

/** Why an entry of either kind can add no jobs under this catalog, if it cannot. */
export function problemOf(catalog: Catalog, job: RecurringJob): string | undefined {
  if ((configuredEntry(catalog, job.id) ?? job) !== job) {
    return "the config now has a recurring job with this id, which runs in its place; remove one of the two";
  }
  try {
    templateOf(summaryOf(catalog), { ...job, data: null });
    // The process that set the entry may know a time zone that this one does not.
    nextOccurrenceMs(cronOf("@daily", job.timeZone), 0);
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}
