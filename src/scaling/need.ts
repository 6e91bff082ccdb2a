import type { Outlook } from "./outlook.ts";
import { type DetailedContext, detailOf } from "./signals/signals.ts";

/** How many workers must be added now so that each waiting job starts within the target. */
export function workersShort(context: DetailedContext, outlook: Outlook): number {
  const { queue, metrics } = context;
  const { targetSeconds } = queue.sla;
  const startupSeconds = detailOf(context).slowStartupSeconds;
  const { intervalSeconds } = queue.scaling;
  let ahead = 0;
  let short = 0;
  for (const { ageSeconds, count } of metrics.waitingAges) {
    ahead += count;
    const leftSeconds = Math.max(targetSeconds * 0.97 - ageSeconds, startupSeconds);
    const isLastChance = leftSeconds < startupSeconds + intervalSeconds;
    const { certain, likely } = outlook.startsWithin(leftSeconds);
    const missing =
      ahead - certain - (isLastChance ? Math.max(0, likely - 2 * Math.sqrt(likely)) : likely + Math.sqrt(likely));
    short = Math.max(short, missing / outlook.startsBySlot(leftSeconds - startupSeconds));
  }
  return Math.ceil(short / queue.workers.concurrency);
}

/** The longest wait to expect with this many workers, if they take the waiting jobs in order at the mean pace. */
export function predictedWaitSeconds(context: DetailedContext, outlook: Outlook, workers: number): number {
  const { metrics, queue, currentWorkers } = context;
  if (metrics.depth.waiting === 0) return 0;
  const slots = Math.max(1, workers) * queue.workers.concurrency;
  const added = Math.max(0, workers - currentWorkers + detailOf(context).starting) * queue.workers.concurrency;
  const secondsEach = outlook.meanJobSeconds() / slots;
  let ahead = 0;
  let longest = 0;
  for (const { ageSeconds, count } of metrics.waitingAges) {
    ahead += count;
    const byTurn = ahead * secondsEach;
    const byNewWorker = metrics.startupSeconds + Math.max(0, ahead - added) * secondsEach;
    longest = Math.max(
      longest,
      ageSeconds + (added > 0 ? Math.min(added < slots ? byTurn : byNewWorker, byNewWorker) : byTurn),
    );
  }
  return longest;
}
