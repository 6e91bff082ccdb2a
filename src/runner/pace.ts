/** A fast stream is claimed about this far ahead of a worker being free for it. */
const AHEAD_MS = 10;
/** A slower one is claimed a few jobs at a time, if they will all have started by then. */
const FEW = { jobs: 6, withinMs: 60 };
const MAX_AHEAD = 1000;
/** A window ends when it has lasted this long and has seen a few jobs end, or has lasted the longest. */
const WINDOW = { shortestMs: 25, longestMs: 250 };

/** How many jobs to claim ahead, from how fast they have been ending. It is 0 unless dozens end each second. */
export class Pace {
  /** How long outcomes may gather before they are written. They share a commit as the claims do. */
  gatherMs = 0;
  #windowStartMs = 0;
  #ended = 0;
  #ahead = 0;

  ended(): void {
    this.#ended++;
  }

  ahead(nowMs: number): number {
    const spanMs = nowMs - this.#windowStartMs;
    if (spanMs < (this.#ended >= FEW.jobs ? WINDOW.shortestMs : WINDOW.longestMs)) return this.#ahead;
    const perMs = this.#ended / spanMs;
    const ahead = Math.floor(Math.max(perMs * AHEAD_MS, Math.min(perMs * FEW.withinMs, FEW.jobs)));
    this.reset(nowMs);
    if (ahead < 2) return 0;
    this.#ahead = Math.min(ahead, MAX_AHEAD);
    this.gatherMs = (this.#ahead * 0.6) / perMs;
    return this.#ahead;
  }

  reset(nowMs: number): void {
    this.#windowStartMs = nowMs;
    this.#ended = 0;
    this.#ahead = 0;
    this.gatherMs = 0;
  }
}
