/** A fast stream is claimed about this far ahead of a worker being free for it. */
const AHEAD_MS = 10;
/** From a store that is slower to answer, it is claimed as far ahead as a few claims take, so that each brings more. */
const SLOW_STORE = { claims: 6, longestMs: 40 };
/** A slower stream is claimed a few jobs at a time, if they will all have started within this time. */
const FEW = { jobs: 6, withinMs: 60 };
const MAX_STREAM_JOBS = 2000;
/** Past these bytes, most of a claim's time goes to its data, so a larger one would only hold up the main thread for longer. */
const MAX_BACKLOG = { jobs: 4000, bytes: 1024 * 1024 };
/** The rate is measured over the shortest span if a few jobs have ended in it, and else over the longest. */
const SPAN = { shortestMs: 25, longestMs: 250 };

/**
 * Works out how many jobs to claim ahead, from how fast jobs have been ending. It is 0 unless dozens end each second.
 *
 * It takes the larger of two figures. The stream's comes from the jobs that ended over a whole span of time. The backlog's
 * leaves out the time in which the workers were idle, because in a backlog they were waiting for the store. Larger claims
 * shorten that wait: each claim has a fixed cost, and a further cost for each key that it touches.
 *
 * Only a store with a server gets the backlog's figure. SQLite's calls block the thread that hands out jobs, so a larger
 * buffer would go stale there, and be given back.
 */
export class ClaimPace {
  /** How long outcomes may gather before they are written: a little less than the stream's jobs ahead will last. */
  gatherMs = 0;
  readonly #hasServer: boolean;
  #span = newSpan(0);
  #lastEndMs = 0;
  #jobsAhead = 0;
  /** A moving average. */
  #claimMs = 0;
  /** In the latest claim. */
  #bytesPerJob = 0;

  constructor({ hasServer }: { hasServer: boolean }) {
    this.#hasServer = hasServer;
  }

  countClaim(tookMs: number, bytesPerJob: number): void {
    this.#claimMs += (tookMs - this.#claimMs) / 8;
    this.#bytesPerJob = bytesPerJob;
  }

  /** A claim has left no job in the store that could start, so the current span is not one of a backlog. */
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
    const few = Math.min(perMs * FEW.withinMs, FEW.jobs);
    const forStream = Math.floor(Math.min(Math.max(perMs * aheadMs, few), MAX_STREAM_JOBS));
    this.reset(nowMs);
    if (forStream < 2) return 0;
    const forWorkers = this.#hasServer && isBacklog && workingMs > 0 ? (ended / workingMs) * aheadMs : 0;
    const forBacklog = Math.floor(Math.min(forWorkers, MAX_BACKLOG.jobs, MAX_BACKLOG.bytes / this.#bytesPerJob));
    this.#jobsAhead = Math.max(forStream, forBacklog);
    this.gatherMs = (forStream * 0.6) / perMs;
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
