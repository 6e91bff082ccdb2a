// Decides which of a key's waiting jobs are let in, and which are held.

import { type KeyLimits, keyRoom } from "../../admission.ts";
import { STEP_BOUNDS } from "../../rules.ts";
import type { Source } from "../database/source.ts";
import type { Transaction } from "../database/transaction.ts";
import type { Key, Newcomer, Place, Review } from "./key-table.ts";
import {
  byPlace,
  END,
  edgeOf,
  firstHeld,
  frontOf,
  holdAgain,
  insertNewcomers,
  lastLetIn,
  letInHeld,
  letInNewcomer,
} from "./lane.ts";
import { slideWindow } from "./window.ts";

const NO_REVIEW: Review = { atMs: null, letsIn: false };

/** One pass over some of a source's keys. */
interface Pass {
  /** How many more jobs it may move across an edge, besides one for each job that came or went. */
  movesLeft: number;
  /** The row numbers of the jobs that it has moved. */
  noLongerHeld: number[];
  heldAgain: number[];
}

/** A job near the edge of its key, and what it has been so far. */
type Candidate = { place: Place; was: "let in" | "held" | Newcomer };

/**
 * Balances and saves every key that has changed, or else as many of `others` as one step allows, and returns how many.
 * A key with more to move than that is left due for review.
 */
export function balanceKeys(tx: Transaction, source: Source, others?: readonly Key[]): number {
  const { changed } = source.keys;
  if ((others?.length ?? changed.size) === 0) return 0;
  const pass: Pass = { movesLeft: STEP_BOUNDS.jobs, noLongerHeld: [], heldAgain: [] };
  let done = 0;
  for (const key of others ?? changed) {
    if (others && done > 0 && (pass.movesLeft <= 0 || tx.isOverdue())) break;
    balance(tx, source, key, pass);
    done++;
  }
  if (!others) changed.clear();
  source.keys.flush();
  holdAgain(tx, source, pass.heldAgain);
  letInHeld(tx, source, pass.noLongerHeld);
  return done;
}

function balance(tx: Transaction, source: Source, key: Key, pass: Pass): void {
  const { limits } = source.keys;
  slideWindow(tx, key, limits.rate?.windowMs ?? 0);
  const room = keyRoom(limits, key.active, key.claims);
  const newcomers = key.newcomers?.size ?? 0;
  const wanted = Math.min(room, key.letIn + key.held + newcomers) - key.letIn;
  const paidFor = newcomers + key.freed;
  const moves = Math.min(Math.abs(wanted), paidFor + pass.movesLeft);
  pass.movesLeft -= Math.max(0, moves - paidFor);
  if (newcomers === 0 && wanted > 0 && moves > 0) letInFirstHeld(tx, source, key, moves, pass);
  else if (moves + newcomers > 0) moveEdge(tx, source, key, wanted < 0 ? -moves : moves, pass);
  key.newcomers = undefined;
  key.freed = 0;
  if (key.rank === undefined) key.rank = key.letIn > 0 ? (frontOf(tx, key, 1)[0]?.[0] ?? null) : null;
  const review = moves < Math.abs(wanted) ? { atMs: tx.nowMs, letsIn: wanted > 0 } : nextReview(key, limits);
  // A runner that was told to wait for a settlement must learn that there is now a time to wait for.
  if (review.letsIn && !key.stored.reviewLetsIn) source.signals.jobs++;
  source.keys.save(key, room > 0 ? key.rank : null, review);
}

/** A key is looked at again when its window slides: to let a job in, or else so that an idle key's row can go. */
function nextReview({ held, active, firstClaimMs }: Key, { maxActive, rate }: KeyLimits): Review {
  if (firstClaimMs === null) return NO_REVIEW;
  const letsIn = held > 0 && active < (maxActive ?? Number.POSITIVE_INFINITY);
  return { atMs: firstClaimMs + (rate?.windowMs ?? 0), letsIn };
}

/** What `moveEdge` comes to after most settlements, when nothing has to be sorted. */
function letInFirstHeld(tx: Transaction, source: Source, key: Key, count: number, pass: Pass): void {
  for (const place of firstHeld(tx, key, count)) {
    if (key.letIn++ === 0) key.rank = place[0];
    key.edge = justAfter(place);
    pass.noLongerHeld.push(place[2]);
  }
  key.held -= count;
  source.keys.held -= count;
}

/** Takes in the newcomers, so that `more` more of the key's jobs are let in than before. It may be negative. */
function moveEdge(tx: Transaction, source: Source, key: Key, more: number, pass: Pass): void {
  const oldEdge = edgeOf(key);
  const newcomers = key.newcomers ? [...key.newcomers.values()] : [];
  const mayLeave = Math.min(key.letIn, newcomers.filter(({ place }) => byPlace(place, oldEdge) < 0).length - more);
  const letIn = mayLeave > 0 ? lastLetIn(tx, key, mayLeave) : [];
  const held = more > 0 && key.held > 0 ? firstHeld(tx, key, more) : [];
  if (newcomers.length > 0) insertNewcomers(tx, key, newcomers);

  const candidates: Candidate[] = newcomers.map((newcomer) => ({ place: newcomer.place, was: newcomer }));
  for (const place of letIn) candidates.push({ place, was: "let in" });
  for (const place of held) candidates.push({ place, was: "held" });
  candidates.sort((a, b) => byPlace(a.place, b.place));
  const outside = candidates.splice(letIn.length + more);
  for (const { place, was } of candidates) {
    if (was === "held") pass.noLongerHeld.push(place[2]);
    else if (was !== "let in") letInNewcomer(tx, source, was);
  }
  for (const { place, was } of outside) if (was === "let in") pass.heldAgain.push(place[2]);

  const firstRank = candidates[0]?.place[0] ?? null;
  if (letIn.length === key.letIn) key.rank = firstRank;
  else if (firstRank !== null && typeof key.rank === "number") key.rank = Math.min(key.rank, firstRank);
  const lastHeld = held.at(-1);
  // The held jobs that were not read stay held, and they stand from here on.
  const unread = held.length === key.held ? END : lastHeld ? justAfter(lastHeld) : oldEdge;
  key.edge = outside[0] && byPlace(outside[0].place, unread) < 0 ? outside[0].place : unread;
  key.letIn += more;
  key.held += newcomers.length - more;
  source.keys.held += newcomers.length - more;
}

function justAfter(place: Place): Place {
  return [place[0], place[1], place[2] + 1];
}
