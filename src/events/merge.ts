import { setImmediate } from "node:timers/promises";
import type { MillraceEvent } from "../model/events.ts";
import type { ControlStore } from "../store/ports.ts";
import { decodeEvent, LANES, type Lane, type LaneEntry, logOf } from "./lanes.ts";
import { encodePositions, type Position } from "./positions.ts";

const READ_SIZE = 200;

export interface MergeOptions {
  /** Those to read; the others cannot hold a match. */
  lanes: readonly Lane[];
  newestFirst: boolean;
  from?: readonly Position[];
  sinceMs?: number;
}

interface Reader {
  lane: Lane;
  wanted: boolean;
  /** Just past what has been handed out. */
  position: Position;
  /** Read and not yet handed out, the next one last. */
  ahead: (LaneEntry & { cursor: string })[];
  exhausted: boolean;
}

/** Reads several lanes as one sequence in order of time, and can say at each event how to go on from there. */
export class MergedLanes {
  readonly #control: ControlStore;
  readonly #options: MergeOptions;
  readonly #readers: Reader[];
  #last: { reader: Reader; atMs: number } | undefined;

  constructor(control: ControlStore, options: MergeOptions) {
    this.#control = control;
    this.#options = options;
    this.#readers = LANES.map((lane, index) => {
      const wanted = options.lanes.includes(lane);
      return { lane, wanted, position: options.from?.[index] ?? {}, ahead: [], exhausted: !wanted };
    });
  }

  /** Undefined at the end. After a rejection it may be called again, and loses nothing. */
  async next(): Promise<MillraceEvent | undefined> {
    for (const reader of this.#readers) {
      while (reader.ahead.length === 0 && !reader.exhausted) await this.#fill(reader);
    }
    const reader = this.#readers.reduce((best, each) => (this.#goesFirst(each, best) ? each : best));
    const entry = reader.ahead.pop();
    if (!entry) return undefined;
    reader.position = { cursor: entry.cursor };
    this.#last = { reader, atMs: Date.parse(entry.event.at) };
    return entry.event;
  }

  /** Makes `next` look again for what has been added since it reached the end. */
  reopen(): void {
    for (const reader of this.#readers) reader.exhausted = !reader.wanted;
  }

  /** The id of the event last handed out: for each lane, the newest entry that does not come after it. */
  id(): string {
    const { newestFirst, sinceMs } = this.#options;
    const positions = this.#readers.map((reader): Position => {
      if (!reader.wanted) return { atMs: this.#last?.atMs };
      const { cursor, atMs } = reader.position;
      if (!newestFirst || reader === this.#last?.reader) return { cursor, atMs: atMs ?? sinceMs };
      return { cursor: reader.ahead.at(-1)?.cursor, atMs: sinceMs };
    });
    return encodePositions("after", positions);
  }

  /** Where the next, older page begins. */
  pageCursor(): string {
    const positions = this.#readers.map(({ position }) => ({ cursor: position.cursor, atMs: this.#last?.atMs }));
    return encodePositions("cursor", positions);
  }

  async #fill(reader: Reader): Promise<void> {
    const { newestFirst } = this.#options;
    const { cursor, atMs } = reader.position;
    const sinceMs = newestFirst ? this.#options.sinceMs : (atMs ?? this.#options.sinceMs);
    const entries = await this.#control.read(logOf(reader.lane), { limit: READ_SIZE, cursor, sinceMs, newestFirst });
    // SQLite answers without yielding, and a long scan must not hold up the loop.
    if (entries.length === READ_SIZE) await setImmediate();
    reader.exhausted = entries.length < READ_SIZE;
    reader.ahead = entries.map((entry) => ({ ...decodeEvent(entry.json), cursor: entry.cursor })).reverse();
    if (!newestFirst || atMs === undefined) return;
    // No earlier page reached this lane, and what it has gained since the first belongs on no later one.
    for (let top = reader.ahead.at(-1); top && Date.parse(top.event.at) > atMs; top = reader.ahead.at(-1)) {
      reader.position = { cursor: reader.ahead.pop()?.cursor, atMs };
    }
  }

  #goesFirst(reader: Reader, other: Reader): boolean {
    const [a, b] = [reader.ahead.at(-1), other.ahead.at(-1)];
    if (!a || !b) return a !== undefined;
    const isOlder = a.event.at === b.event.at ? a.sequence < b.sequence : a.event.at < b.event.at;
    return isOlder !== this.#options.newestFirst;
  }
}
