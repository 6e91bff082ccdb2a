/** Jobs are claimed about this far ahead of a worker being free for them. */
const AHEAD_MS = 10;
const WINDOW_MS = 25;
const MAX_AHEAD = 1000;

/** How many jobs to claim ahead, from how fast they have been ending. It is 0 unless hundreds end each second. */
export class Pace {
  #windowStartMs = 0;
  #ended = 0;
  #ahead = 0;

  ended(): void {
    this.#ended++;
  }

  ahead(nowMs: number): number {
    const spanMs = nowMs - this.#windowStartMs;
    if (spanMs >= WINDOW_MS) {
      const ahead = Math.min(Math.floor((this.#ended * AHEAD_MS) / spanMs), MAX_AHEAD);
      this.#ahead = ahead >= 4 ? ahead : 0;
      this.#windowStartMs = nowMs;
      this.#ended = 0;
    }
    return this.#ahead;
  }

  reset(nowMs: number): void {
    this.#windowStartMs = nowMs;
    this.#ended = 0;
    this.#ahead = 0;
  }
}
