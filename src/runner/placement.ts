import type { Worker } from "../pool/worker.ts";
import type { ClaimedJob } from "../store/ports.ts";
import type { Attempt } from "./attempt.ts";

type Slot = Pick<Worker<Attempt>, "room" | "idleSinceMs"> & { running: { size: number } };

/**
 * The workers that may take an ordinary job, best first. The emptiest comes first, so that jobs spread over threads, and of
 * those the one that was busy last, so that the others stay idle and can retire. One is kept back for each job that waits to
 * have a thread to itself.
 */
export function openWorkers<W extends Slot>(workers: Iterable<W>, keptBack: number): W[] {
  const open: W[] = [];
  for (const worker of workers) if (worker.room > 0) open.push(worker);
  if (open.length > 1) open.sort((a, b) => a.running.size - b.running.size || b.idleSinceMs - a.idleSinceMs);
  return keptBack > 0 ? open.slice(keptBack) : open;
}

/** Takes jobs off the front of `jobs`, and deals them so that the workers end up as evenly loaded as can be. */
export function deal<W extends Slot>(jobs: ClaimedJob[], workers: readonly W[]): Map<W, ClaimedJob[]> {
  const hands = new Map<W, ClaimedJob[]>();
  let seats = workers.map((worker) => ({ worker, load: worker.running.size, room: worker.room }));
  let dealt = 0;
  for (let level = seats[0]?.load ?? 0; seats.length > 0 && dealt < jobs.length; level++) {
    for (const seat of seats) {
      if (seat.load > level) break;
      const cards = jobs.slice(dealt, dealt + (seats.length === 1 ? seat.room : 1));
      if (cards.length === 0) break;
      const hand = hands.get(seat.worker);
      if (hand) hand.push(...cards);
      else hands.set(seat.worker, cards);
      dealt += cards.length;
      seat.room -= cards.length;
    }
    if (seats.some((seat) => seat.room === 0)) seats = seats.filter((seat) => seat.room > 0);
  }
  jobs.splice(0, dealt);
  return hands;
}
