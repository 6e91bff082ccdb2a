import { inBatches } from "./arguments.ts";
import { SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

interface Page {
  source: string;
  cursor: string | false;
  /** Up to when events were trimmed away before they could be read. */
  lostTo?: number;
  /** How far the estimate of a job's ready time is off, by the newest producer's clock. */
  skew?: number;
  /** Oldest first. */
  events?: [atMs: number, kind: string, storedId: string][];
}

const READ = defineScript<Page[]>(
  SOURCE,
  `
local KINDS = {waiting = true, active = true, completed = true, failed = true, delayed = true, removed = true, resumed = true}
local pages = {}
while hasMore() do
  local q, cursor = sourceOf(take()), take()
  local events, hasGap = eventsSince(q, cursor ~= "" and cursor)
  local kept, skew = {}, skewIn(q, events)
  for index = #events, 1, -1 do
    local fields = events[index][2]
    if KINDS[fields[2]] then kept[#kept + 1] = {timeOf(events[index][1]), fields[2], fields[4] or ""} end
  end
  pages[#pages + 1] = {source = q.name, cursor = events[1] and events[1][1] or false, events = orNil(kept),
    lostTo = hasGap and timeOf(events[#events][1]) or nil, skew = skew and skew - q.skew}
end
return pages`,
);

/** For each source. Past this, a job's ready time is estimated, and its run goes untimed. */
const MAX_REMEMBERED = 20_000;

/** What other libraries' workers did. */
export interface Tally {
  completed: number;
  failed: number;
  waitsMs: number[];
  jobsMs: number[];
}

/** Reads one source's event stream into memory, and writes nothing: the times in it are Redis's own. */
class Follower {
  cursor = "";
  readonly #readyAtMs = new Map<string, number>();
  readonly #startedAtMs = new Map<string, number>();
  #skewMs = 0;
  #resumedAtMs = 0;
  /** Undefined until someone asks, so that history does not count as activity. */
  #tally: Tally | undefined;
  /** The latest time at which a job that is not remembered can have become ready. */
  #unknownUntilMs = Number.NEGATIVE_INFINITY;

  readyAt(storedId: string, estimateMs: number): number {
    const corrected = Math.min(estimateMs + this.#skewMs, this.#unknownUntilMs);
    return Math.max(this.#readyAtMs.get(storedId) ?? (corrected > 0 ? corrected : estimateMs), this.#resumedAtMs);
  }

  startedAt(storedId: string): number | undefined {
    return this.#startedAtMs.get(storedId);
  }

  /** Since the last call. */
  takeTally(): Tally {
    const empty = (): Tally => ({ completed: 0, failed: 0, waitsMs: [], jobsMs: [] });
    const tally = this.#tally ?? empty();
    this.#tally = empty();
    return tally;
  }

  take({ cursor, lostTo, skew, events = [] }: Page): void {
    this.cursor = cursor || this.cursor;
    this.#skewMs = skew ?? this.#skewMs;
    this.#unknownUntilMs = Math.max(this.#unknownUntilMs, lostTo ?? 0);
    if (lostTo !== undefined) this.#startedAtMs.clear();
    for (const [atMs, kind, id] of events) {
      if (kind === "resumed") this.#resumedAtMs = atMs;
      else if (kind === "active") this.#start(id, atMs);
      else this.#end(id, atMs, kind);
    }
  }

  #start(id: string, atMs: number): void {
    const readyAtMs = this.#readyAtMs.get(id);
    this.#readyAtMs.delete(id);
    if (this.#startedAtMs.size < MAX_REMEMBERED) this.#startedAtMs.set(id, atMs);
    if (!this.#tally || this.#tally.waitsMs.length >= MAX_REMEMBERED) return;
    this.#tally.waitsMs.push(readyAtMs === undefined ? Number.NaN : atMs - Math.max(readyAtMs, this.#resumedAtMs));
  }

  /** An attempt that ends with the job waiting or delayed has failed, as far as can be told from outside. */
  #end(id: string, atMs: number, kind: string): void {
    const startedAtMs = this.#startedAtMs.get(id);
    this.#startedAtMs.delete(id);
    this.#readyAtMs.delete(id);
    if (kind === "waiting" || kind === "delayed") this.#remember(id, atMs);
    const tally = this.#tally;
    if (!tally || kind === "removed") return;
    if (kind === "completed") tally.completed++;
    else if (kind === "failed" || startedAtMs !== undefined) tally.failed++;
    if (startedAtMs !== undefined && tally.jobsMs.length < MAX_REMEMBERED) tally.jobsMs.push(atMs - startedAtMs);
  }

  /** The oldest makes room: its job may have gone in an event that was trimmed away. */
  #remember(id: string, atMs: number): void {
    this.#readyAtMs.set(id, atMs);
    if (this.#readyAtMs.size <= MAX_REMEMBERED) return;
    for (const [oldest, readyAtMs] of this.#readyAtMs) {
      this.#readyAtMs.delete(oldest);
      this.#unknownUntilMs = Math.max(this.#unknownUntilMs, readyAtMs);
      if (this.#readyAtMs.size <= MAX_REMEMBERED * 0.9) break;
    }
  }
}

export class Followers {
  readonly #session: Session;
  readonly #bySource = new Map<string, Follower>();

  constructor(session: Session) {
    this.#session = session;
  }

  of(source: string): Follower {
    const follower = this.#bySource.get(source) ?? new Follower();
    this.#bySource.set(source, follower);
    return follower;
  }

  async catchUp(sources: readonly string[]): Promise<void> {
    for (const batch of inBatches(sources)) {
      const cursors = new Map(batch.map((source) => [source, this.of(source).cursor]));
      for (const page of await this.#session.read(READ, [...cursors].flat())) {
        // A call that overlapped this one may have taken the same events.
        if (this.of(page.source).cursor === cursors.get(page.source)) this.of(page.source).take(page);
      }
    }
  }
}
