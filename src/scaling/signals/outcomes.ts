/** About this many of the latest attempts make up the failure rate. */
const REMEMBERED_ATTEMPTS = 30;

/** How the latest attempts ended. It fades by attempts, not by time, so it suits any pace of work. */
export class Outcomes {
  failed = 0;
  completed = 0;
  /** Completed since the last look that saw a failure. */
  streak = 0;
  latestAtSeconds = Number.NEGATIVE_INFINITY;
  /** Failed since the last look that saw a success. It outlasts `forget`, so that rare jobs which all fail add up. */
  #failedInARow = 0;

  add(nowSeconds: number, completed: number, failed: number): void {
    if (completed + failed === 0) return;
    const kept = Math.exp(-(completed + failed) / REMEMBERED_ATTEMPTS);
    this.failed = this.failed * kept + failed;
    this.completed = this.completed * kept + completed;
    this.streak = failed > 0 ? 0 : this.streak + completed;
    this.#failedInARow = completed > 0 ? 0 : this.#failedInARow + failed;
    this.latestAtSeconds = nowSeconds;
  }

  forget(): void {
    this.failed = 0;
    this.completed = 0;
  }

  get recentFailures(): number {
    return Math.round(Math.max(this.failed, this.#failedInARow));
  }

  get failureRate(): number {
    return this.failed < 0.01 ? 0 : this.failed / (this.failed + this.completed);
  }
}
