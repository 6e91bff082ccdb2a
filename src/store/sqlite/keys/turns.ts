// Chooses a claim's jobs where some are tied. Each key takes turns, and so do all the jobs without a key, as one. Whichever
// has the most urgent job, and then the least turn, gives that job and goes to the back.

import { keyRoom } from "../../admission.ts";
import type { Source } from "../database/source.ts";
import type { Transaction } from "../database/transaction.ts";
import { balanceKeys } from "./balance.ts";
import type { Key, Place } from "./key-table.ts";
import { claimFront, dropSpentLanes, frontOf, keylessLane, leaveLaneUntil, readShortLanes } from "./lane.ts";
import { recordKeyClaims } from "./window.ts";

const KEYLESS = `SELECT rank, at, seq, 0 FROM line WHERE source = ?
  UNION ALL SELECT rank, at, seq, 1 FROM lanes WHERE lane = ? ORDER BY rank, at, seq LIMIT ?`;

type KeylessRow = [...Place, isTied: number];

/** A key, or the jobs without one, during one claim. */
interface Giver {
  key: Key | undefined;
  /** The priority of its next job. */
  rank: number;
  /** How many jobs it may give at most. */
  room: number;
  chosen: number;
  taken: number;
}

export interface Choice {
  giver: Giver;
  place: Place;
  isTied: boolean;
}

/** Up to `count` jobs, in the order of their turns. They stay where they are until `takeTurns` is given those that the claim keeps. */
export function chooseInTurns(tx: Transaction, source: Source, count: number): Choice[] {
  const { keys } = source;
  const givers: Giver[] = [];
  // Each key gives a job before any key behind it does, so no others can have a turn.
  const inTurn = keys.inTurn(count);
  readShortLanes(tx, inTurn);
  for (const key of inTurn) {
    const room = Math.min(key.letIn, keyRoom(keys.limits, key.active, key.claims));
    if (room > 0) givers.push({ key, rank: key.rank ?? 0, room, chosen: 0, taken: 0 });
    // Its limits are new, and it has not been balanced under them.
    else keys.change(key);
  }
  // Each first reads an even share of the claim and the job after that, and twice as many whenever those run out.
  const share = Math.ceil(count / Math.max(1, givers.length)) + 1;
  const keylessAt = keylessReader(tx, source, share);
  const nextOf = ({ key, room, chosen }: Giver) => {
    if (!key) return keylessAt(chosen)?.place;
    return key.front[chosen] ?? frontOf(tx, key, Math.min(room + 1, Math.max(share, 2 * chosen)))[chosen];
  };
  const keylessRank = keylessAt(0)?.place[0];
  if (keylessRank !== undefined) {
    const isBehind = ({ rank, key }: Giver) => (rank - keylessRank || (key?.turn ?? 0) - keys.keylessTurn) > 0;
    insertBefore(givers, 0, isBehind, { key: undefined, rank: keylessRank, room: count, chosen: 0, taken: 0 });
  }
  const choices: Choice[] = [];
  for (let at = 0; choices.length < count; at++) {
    const giver = givers[at];
    const place = giver && nextOf(giver);
    if (!place) break;
    choices.push({ giver, place, isTied: giver.key !== undefined || keylessAt(giver.chosen)?.isTied === true });
    // Its next job need not be read if the claim will be full before it could have another turn.
    const isOnlyTurn = (givers[count - 1]?.rank ?? Number.POSITIVE_INFINITY) <= giver.rank;
    const next = ++giver.chosen < giver.room && !isOnlyTurn ? nextOf(giver) : undefined;
    if (!next) continue;
    giver.rank = next[0];
    insertBefore(givers, at + 1, ({ rank }) => rank > giver.rank, giver);
  }
  return choices;
}

/** Takes the tied ones among these jobs out of their lanes, and sends each key to the back. */
export function takeTurns(tx: Transaction, source: Source, choices: readonly Choice[]): void {
  const { keys } = source;
  const givers: Giver[] = [];
  let lastKeyless: Place | undefined;
  for (const { giver, place, isTied } of choices) {
    if (giver.taken++ === 0) givers.push(giver);
    if (giver.key) giver.key.turn = ++keys.turns;
    else keys.keylessTurn = ++keys.turns;
    if (isTied && !giver.key) lastKeyless = place;
  }
  if (lastKeyless) leaveLaneUntil(tx, keylessLane(source), lastKeyless);
  for (const { key, taken } of givers) {
    if (!key) continue;
    claimFront(tx, keys.change(key), taken);
    if (keys.countsActive) key.active += taken;
    if (keys.limits.rate) recordKeyClaims(tx, key, taken);
  }
  dropSpentLanes(tx, keys.changed);
  balanceKeys(tx, source);
}

/** Gives the job at an index among the plain jobs and the tied ones without a key, together. */
function keylessReader(tx: Transaction, source: Source, share: number) {
  let jobs: { place: Place; isTied: boolean }[] = [];
  let limit = 0;
  return (index: number) => {
    if (index >= limit && jobs.length === limit) {
      limit = Math.max(share, 2 * index);
      const rows = tx.sql.rows<KeylessRow>(KEYLESS, source.id, keylessLane(source), limit);
      jobs = rows.map((row) => ({ place: [row[0], row[1], row[2]], isTied: row[3] === 1 }));
    }
    return jobs[index];
  };
}

/** Puts `giver` before the first one from `from` that passes a test which every later one passes too. */
function insertBefore(givers: Giver[], from: number, test: (other: Giver) => boolean, giver: Giver): void {
  const passes = (index: number) => {
    const other = givers[index];
    return other !== undefined && test(other);
  };
  let low = passes(givers.length - 1) ? from : givers.length;
  for (let high = givers.length; low < high; ) {
    const middle = (low + high) >> 1;
    if (passes(middle)) high = middle;
    else low = middle + 1;
  }
  if (low === givers.length) givers.push(giver);
  else givers.splice(low, 0, giver);
}
