import type { PlainError } from "../model/errors.ts";
import type { AbortCause, AttemptReport, ThreadJob } from "../model/thread.ts";

/** One attempt, as far as a worker's keeper cares. Times are `Clock.elapsedMs`. */
export interface Assignment {
  readonly message: ThreadJob;
  readonly sentAtMs: number;
  readonly timeoutMs: number;
  /** Nothing else may run in its thread. */
  readonly alone: boolean;
  aborted?: { cause: AbortCause; message: string; atMs: number };
}

/** The thread ended with the attempt still in it. */
export interface Interrupted {
  kind: "interrupted";
  error: PlainError;
  /** The thread was stuck with several jobs in it, so none of them can be blamed. */
  blameless: boolean;
  /** The thread spins on, because the runtime cannot stop it. */
  unstoppable: boolean;
}

export type AttemptEnd = AttemptReport | Interrupted;
