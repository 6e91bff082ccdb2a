// How keys work. A key has a row in `keys` while it has waiting jobs, or active jobs or recent claims that a limit counts.
// Its waiting jobs stand in order in its lane (lane.ts): first those that are let in, and from its `edge` on those that are
// held. Whatever changes a key only notes that on its `Key`. balance.ts then moves the edge and saves the row, once for each
// key and transaction. turns.ts chooses among the keys for a claim, active.ts counts a key's active jobs, window.ts counts
// its recent claims, and review.ts attends to the keys that time or a change of limits has affected. row-order.ts stores
// new jobs in the order of their turns. This file reads and writes the keys' rows.

import type { KeyLimits } from "../../admission.ts";
import { createRowUpdates, type RowUpdates, rowUpdate } from "../database/row-updates.ts";
import { parseText, type Sql } from "../database/sql.ts";

/** Where a job stands in a line or a lane. */
export type Place = [rank: number, atMs: number, seq: number];

/** A job that has begun to wait in this transaction, and is not in its lane yet. */
export interface Newcomer {
  place: Place;
  readyMs: number;
  isArrival: boolean;
}

export interface Key {
  /** Also the number of its lane. */
  readonly id: number;
  readonly text: string;
  letIn: number;
  held: number;
  /** It is 0 unless the table `countsActive`. */
  active: number;
  /** How many rows at the front of its lane are those of jobs that have been claimed. */
  claimedRows: number;
  /** The jobs from this place on are held. It means nothing while none is. */
  edge: Place;
  /** The most urgent priority among its jobs that are let in. Null with none, and undefined if it must be looked up. */
  rank: number | null | undefined;
  /** Within a priority, the key with the least turn goes first. */
  turn: number;
  /** How many claims its rate window holds, and when the oldest was made. */
  claims: number;
  firstClaimMs: number | null;
  /** By row number. */
  newcomers: Map<number, Newcomer> | undefined;
  /** How many of its jobs have stopped running, or were let in and have left, in this transaction. */
  freed: number;
  /** Its first waiting jobs, as far as they have been read, and how many more than are needed the next read takes. */
  front: Place[];
  readAhead: number;
  /** The columns of its row that have an index, as last read or written. */
  readonly stored: {
    size: number | null;
    rank: number | null;
    turn: number;
    reviewMs: number | null;
    reviewLetsIn: boolean;
  };
}

/** When a key next needs attention although nothing has changed it, and whether that may let a job in. */
export type Review = { atMs: number | null; letsIn: boolean };

/** What a source stores about its keys as a whole. */
export type KeyTotals = [
  held: number,
  reviews: number,
  turns: number,
  keylessTurn: number,
  limitsJson: string,
  sweptTo: string | null,
];

type Row = [
  id: number,
  name: string,
  active: number,
  letIn: number,
  held: number,
  claimedRows: number,
  claims: number,
  firstClaimMs: number | null,
  rank: number | null,
  turn: number,
  reviewMs: number | null,
  reviewLetsIn: number,
  ...edge: Place,
  size: number | null,
];

/** Beyond so many, only the keys that a settlement is going to change stay in memory. */
export const MAX_CACHED_KEYS = 20_000;
/** Where more keys than this share a rounded size, `largest` may miss one that has up to an eighth more jobs than the rest. */
const MAX_SIZE_TIES = 1000;

const COLUMNS = `keys.id, name, active, let_in, held, claimed_rows, claims, first_claim, rank, turn, review, review_lets_in,
  edge_rank, edge_at, edge_seq, size`;
const SELECT = `SELECT ${COLUMNS} FROM keys WHERE source = ?`;
const BY_NAME = `${SELECT} AND name = ?`;
const AFTER_NAME = `${SELECT} AND name > ? ORDER BY name LIMIT ?`;
const TO_REVIEW = `${SELECT} AND review_lets_in = ? AND review <= ? ORDER BY review LIMIT ?`;
const LARGEST = `${SELECT} AND size IS NOT NULL ORDER BY size DESC LIMIT ?`;
const LISTED = `SELECT ${COLUMNS} FROM json_each(?) AS listed CROSS JOIN keys ON keys.id = listed.value`;
const IDS_IN_TURN = `SELECT json_group_array(id) FROM (
  SELECT id FROM keys WHERE source = ? AND rank IS NOT NULL ORDER BY rank, turn LIMIT ?)`;
const FIRST_REVIEW = `SELECT review FROM keys WHERE source = ? AND review_lets_in = ? AND review IS NOT NULL
  ORDER BY review LIMIT 1`;
const CREATE = "INSERT OR FAIL INTO keys (source, name, turn) VALUES (?, ?, ?)";
const SET_ACTIVE = "UPDATE OR FAIL keys SET active = ?, size = ? WHERE id = ?";
const DROP_LISTED = "DELETE FROM keys WHERE id IN (SELECT value FROM json_each(?))";

/** SQLite rewrites an index whenever a statement sets one of its columns, so there is a statement for each mix of these. */
const OPTIONAL = [["size"], ["rank", "turn"], ["review", "review_lets_in"], ["edge_rank", "edge_at", "edge_seq"]];
const SAVES = Array.from({ length: 2 ** OPTIONAL.length }, (_, mix) => {
  const more = OPTIONAL.filter((_, index) => mix & (1 << index)).flat();
  return rowUpdate("keys", ["active", "let_in", "held", "claimed_rows", "claims", "first_claim", ...more]);
});

/** One source's keys. Those that have been changed stay in memory until another process writes. */
export class KeyTable {
  /** How many jobs its keys hold. */
  held: number;
  /** How often a key has gone to the back. */
  turns: number;
  /** The turn that the jobs without a key share. */
  keylessTurn: number;
  limits: KeyLimits;
  limitsJson: string;
  /** After a change of limits, the stored name of the last key that has been balanced under them. Null once all have been. */
  sweptTo: string | null;
  /** The keys that this transaction has changed and not yet balanced. */
  readonly changed = new Set<Key>();
  readonly #sql: Sql;
  readonly #source: { readonly id: number };
  readonly #byText = new Map<string, Key>();
  readonly #byId = new Map<number, Key>();
  readonly #updates: RowUpdates;
  /** The ids of the keys that `save` has found idle, until `flush`. */
  readonly #idle: number[] = [];
  /** How many keys have a review to come. */
  #reviews: number;
  #firstReviewMs: (number | undefined)[] = [];

  constructor(sql: Sql, source: { readonly id: number }, totals: KeyTotals) {
    this.#sql = sql;
    this.#updates = createRowUpdates(sql);
    this.#source = source;
    [this.held, this.#reviews, this.turns, this.keylessTurn, this.limitsJson, this.sweptTo] = totals;
    this.limits = JSON.parse(this.limitsJson);
  }

  /** Whether the rows count active jobs. */
  get countsActive(): boolean {
    return this.limits.maxActive !== undefined;
  }

  totals(): KeyTotals {
    return [this.held, this.#reviews, this.turns, this.keylessTurn, this.limitsJson, this.sweptTo];
  }

  /** The key, to look at. */
  find(text: string): Key | undefined {
    return this.#byText.get(text) ?? this.#select(BY_NAME, JSON.stringify(text))[0];
  }

  /** The key, to change. A new one goes to the back. */
  edit(text: string): Key {
    return this.change(this.find(text) ?? this.#create(text));
  }

  /** Has the key balanced and saved before the transaction ends. */
  change(key: Key): Key {
    if (!this.#byId.has(key.id)) {
      this.#byId.set(key.id, key);
      this.#byText.set(key.text, key);
    }
    this.changed.add(key);
    return key;
  }

  /** The first keys that can give a job, by priority and then by turn. */
  inTurn(limit: number): Key[] {
    const ids: number[] = JSON.parse(this.#sql.row<[string]>(IDS_IN_TURN, this.#source.id, limit)?.[0] ?? "[]");
    const cached = ids.map((id) => this.#byId.get(id));
    const missing = ids.filter((_, index) => !cached[index]);
    const loaded = missing.length > 0 ? this.#sql.rows<Row>(LISTED, JSON.stringify(missing)).map(toKey) : [];
    let next = 0;
    return cached.map((key) => key ?? loaded[next++]).filter((key) => key !== undefined);
  }

  /** The keys that follow a stored name. */
  after(name: string, limit: number): Key[] {
    return this.#select(AFTER_NAME, name, limit);
  }

  toReview(letsIn: boolean, nowMs: number, limit: number): Key[] {
    return this.firstReviewMs(letsIn) > nowMs ? [] : this.#select(TO_REVIEW, Number(letsIn), nowMs, limit);
  }

  /** Infinity if no key has a review of that kind to come. */
  firstReviewMs(letsIn: boolean): number {
    if (this.#reviews === 0) return Number.POSITIVE_INFINITY;
    const kind = Number(letsIn);
    this.#firstReviewMs[kind] ??= this.#sql.number(FIRST_REVIEW, this.#source.id, kind) ?? Number.POSITIVE_INFINITY;
    return this.#firstReviewMs[kind];
  }

  /** Some keys, in no order and some of them twice, among which are the `limit` whose rows count the most jobs. */
  largest(limit: number): Key[] {
    return [...this.#select(LARGEST, limit + MAX_SIZE_TIES), ...this.inTurn(limit)];
  }

  /** Writes only this count. The sweep that follows a change of limits balances the key. */
  storeActive(text: string, active: number): void {
    const key = this.find(text) ?? this.#create(text);
    key.active = active;
    key.stored.size = sizeOf(key, key.stored.rank);
    this.#sql.run(SET_ACTIVE, active, key.stored.size, key.id);
  }

  /** Writes what `save` has left. No key's row may be read between the two. */
  flush(): void {
    this.#updates.flush();
    if (this.#idle.length > 0) this.#sql.run(DROP_LISTED, JSON.stringify(this.#idle.splice(0)));
  }

  /** Has the key's row written, or dropped if it is idle, by the next `flush`. Without a `rank` the key gets no turn. */
  save(key: Key, rank: number | null, review: Review): void {
    const { id, letIn, held, active, claims, turn, stored } = key;
    const isIdle = letIn + held + active + claims === 0;
    const isReviewNew = review.atMs !== stored.reviewMs || review.letsIn !== stored.reviewLetsIn;
    if (isReviewNew) {
      this.#reviews += Number(review.atMs !== null) - Number(stored.reviewMs !== null);
      this.#firstReviewMs = [];
    }
    if (isIdle || (active === 0 && this.#byId.size > MAX_CACHED_KEYS)) {
      this.#byId.delete(id);
      this.#byText.delete(key.text);
    }
    if (isIdle) {
      this.#idle.push(id);
      return;
    }
    const size = sizeOf(key, rank);
    const isSizeNew = size !== stored.size;
    const isTurnNew = rank !== stored.rank || turn !== stored.turn;
    const values = [active, letIn, held, key.claimedRows, claims, key.firstClaimMs];
    if (isSizeNew) values.push(size);
    if (isTurnNew) values.push(rank, turn);
    if (isReviewNew) values.push(review.atMs, Number(review.letsIn));
    if (held > 0) values.push(key.edge[0], key.edge[1], key.edge[2]);
    values.push(id);
    const mix = Number(isSizeNew) + 2 * Number(isTurnNew) + 4 * Number(isReviewNew) + 8 * Number(held > 0);
    const update = SAVES[mix];
    if (update) this.#updates.add(update, values);
    stored.size = size;
    stored.rank = rank;
    stored.turn = turn;
    stored.reviewMs = review.atMs;
    stored.reviewLetsIn = review.letsIn;
  }

  #create(text: string): Key {
    const [name, turn] = [JSON.stringify(text), ++this.turns];
    const id = this.#sql.insert(CREATE, this.#source.id, name, turn);
    return toKey([id, name, 0, 0, 0, 0, 0, null, null, turn, null, 0, 0, 0, 0, null]);
  }

  #select(query: string, ...values: (string | number)[]): Key[] {
    return this.#sql.rows<Row>(query, this.#source.id, ...values).map((row) => this.#byId.get(row[0]) ?? toKey(row));
  }
}

/**
 * What `keys_by_size` orders a key by: its jobs, rounded down to four binary digits, so that few of them move its entry.
 * A key with one job and a turn has no entry, since `keys_by_turn` finds it.
 */
function sizeOf({ letIn, held, active }: Key, rank: number | null): number | null {
  const jobs = letIn + held + active;
  if (jobs === 0 || (jobs === 1 && rank !== null)) return null;
  const lowDigits = Math.max(0, 32 - Math.clz32(jobs) - 4);
  return (jobs >>> lowDigits) << lowDigits;
}

function toKey(row: Row): Key {
  const [id, name, active, letIn, held, claimedRows, claims, firstClaimMs, rank, turn, reviewMs, reviewLetsIn] = row;
  return {
    id,
    text: parseText(name),
    letIn,
    held,
    active,
    claimedRows,
    edge: [row[12], row[13], row[14]],
    rank: rank ?? (letIn > 0 ? undefined : null),
    turn,
    claims,
    firstClaimMs,
    newcomers: undefined,
    freed: 0,
    front: [],
    readAhead: 0,
    stored: { size: row[15], rank, turn, reviewMs, reviewLetsIn: reviewLetsIn === 1 },
  };
}
