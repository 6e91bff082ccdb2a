/** A fast stream is claimed about this far ahead of a worker being free for it. */
const AHEAD_MS = 10;
/** From a store that is slower to answer, it is claimed as far ahead as a few claims take, so that each brings more. */
const SLOW_STORE = { claims: 6, longestMs: 40 };
/** A slower stream is claimed a few jobs at a time, if they will all have started within this time. */
const FEW = { jobs: 6, withinMs: 60 };
const MAX_AHEAD_JOBS = 4000;
/** Past this, a claim's time goes to its data. A larger one would save nothing, and hold up the main thread for longer. */
const BACKLOG_BYTES = 1024 * 1024;
/** Outcomes gather for this share of the time that the jobs claimed ahead will last, and until there are so many at most. */
const GATHER = { share: 0.6, jobs: 1200 };
/** The rate is measured over the shortest span if a few jobs have ended in it, and else over the longest. */
const SPAN = { shortestMs: 25, longestMs: 250 };

/**
 * Works out how many jobs to claim ahead, from how fast jobs have been ending. It is 0 unless dozens end each second.
 *
 * In a backlog it goes by how fast they end while the workers have any. Idle workers are then waiting for the store, and
 * small claims would keep them waiting: each has a fixed cost, and one more for each key that it touches.
 */
export class ClaimPace {
  /** How long outcomes may gather before they are written. */
  gatherMs = 0;
  #span = newSpan(0);
  #lastEndMs = 0;
  #jobsAhead = 0;
  /** A moving average. */
  #claimMs = 0;
  /** In the latest claim. */
  #bytesPerJob = 0;

  countClaim(tookMs: number, bytesPerJob: number): void {
    this.#claimMs += (tookMs - this.#claimMs) / 8;
    this.#bytesPerJob = bytesPerJob;
  }

  /** A claim has left no job in the store that could start. */
  noteShortage(): void {
    this.#span.isBacklog = false;
  }

  countEnded(sentAtMs: number, nowMs: number): void {
    this.#span.ended++;
    this.#span.workingMs += nowMs - Math.max(sentAtMs, this.#lastEndMs);
    this.#lastEndMs = nowMs;
  }

  jobsAhead(nowMs: number): number {
    const { startMs, ended, workingMs, isBacklog } = this.#span;
    const spanMs = nowMs - startMs;
    if (spanMs < (ended >= FEW.jobs ? SPAN.shortestMs : SPAN.longestMs)) return this.#jobsAhead;
    const perMs = ended / spanMs;
    const aheadMs = Math.max(AHEAD_MS, Math.min(this.#claimMs * SLOW_STORE.claims, SLOW_STORE.longestMs));
    const forStream = Math.floor(Math.max(perMs * aheadMs, Math.min(perMs * FEW.withinMs, FEW.jobs)));
    this.reset(nowMs);
    if (forStream < 2) return 0;
    const forWorkers = isBacklog && workingMs > 0 ? (ended / workingMs) * aheadMs : 0;
    const forBacklog = Math.floor(Math.min(forWorkers, BACKLOG_BYTES / this.#bytesPerJob));
    this.#jobsAhead = Math.min(Math.max(forStream, forBacklog), MAX_AHEAD_JOBS);
    this.gatherMs = Math.min(forStream * GATHER.share, GATHER.jobs) / perMs;
    return this.#jobsAhead;
  }

  reset(nowMs: number): void {
    this.#span = newSpan(nowMs);
    this.#jobsAhead = 0;
    this.gatherMs = 0;
  }
}

/** `workingMs` is how long the attempts that have ended in the span kept the workers from being idle. */
function newSpan(startMs: number) {
  return { startMs, ended: 0, workingMs: 0, isBacklog: true };
}
