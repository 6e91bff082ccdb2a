// Sends a worker's messages to the main thread. A port has no back pressure, so a handler in a loop could bury the main
// thread. Therefore this batches reports, thins out progress and checkpoints, and limits log lines.
import { setImmediate } from "node:timers";
import { setTimeout as delay } from "node:timers/promises";
import { isUnavailable, MillraceError, messageOf } from "../src/model/errors.ts";
import { toJson } from "../src/model/json/json.ts";
import { type AttemptReport, type FromWorker, sizeOf, type ToWorker } from "../src/model/thread.ts";

const REPORT_INTERVAL_MS = 100;
const MAX_MESSAGE_CHARACTERS = 1024 * 1024;
const MAX_LOG_CHARACTERS = 16_384;
const MAX_LOG_LINES_PER_SECOND = 1000;
const FIRST_RETRY_MS = 50;
const MAX_RETRY_MS = 1000;

export type Send = (message: FromWorker) => void;
type Save = PromiseWithResolvers<void>;
type Saved = Extract<ToWorker, { type: "saved" }>;

/** Attempts that end in the same turn of the event loop share one message. */
export function batchReports(send: Send) {
  let reports: AttemptReport[] = [];
  let characters = 0;
  let isFlushDue = false;

  function flush(): void {
    if (reports.length === 0) return;
    send({ type: "ended", reports });
    reports = [];
    characters = 0;
  }

  /** The last attempt that was running has no other to wait for. */
  function add(report: AttemptReport, isLast: boolean): void {
    reports.push(report);
    characters += sizeOf(report);
    if (isLast || characters >= MAX_MESSAGE_CHARACTERS) flush();
    else if (!isFlushDue) {
      isFlushDue = true;
      setImmediate(() => {
        isFlushDue = false;
        flush();
      });
    }
  }

  return { add, flush };
}

/** By request: what to do with the main thread's answer to a checkpoint, which may come after the attempt's end. */
const answers = new Map<number, (answer: Saved) => void>();
let requests = 0;

export function onSaved(answer: Saved): void {
  answers.get(answer.request)?.(answer);
  answers.delete(answer.request);
}

/** Calls `save` again for as long as the store is down, or until the signal aborts. */
export async function outlastOutage(signal: AbortSignal, save: () => Promise<void>): Promise<void> {
  for (let waitMs = FIRST_RETRY_MS; ; waitMs = Math.min(2 * waitMs, MAX_RETRY_MS)) {
    try {
      return await save();
    } catch (error) {
      if (!isUnavailable(error) || signal.aborted) throw error;
    }
    // An abort cuts the wait short, for one last try.
    await delay(waitMs, undefined, { signal }).catch(() => {});
  }
}

/** Sends one attempt's log, progress and checkpoints. Each call checks the time too: no timer fires in a busy thread. */
export function throttleCalls(key: number, send: Send) {
  let second = { sinceMs: -Infinity, lines: 0 };
  let progress: { sentAtMs: number; unsent?: string } = { sentAtMs: -Infinity };
  let checkpoint: { sentAtMs: number; unsent?: { json: string; save: Save } } = { sentAtMs: 0 };
  let unanswered = 0;

  function reportDroppedLines(): void {
    const dropped = second.lines - MAX_LOG_LINES_PER_SECOND;
    if (dropped <= 0) return;
    const message = `${dropped} lines of its log were dropped: a job may log ${MAX_LOG_LINES_PER_SECOND} a second`;
    send({ type: "log", key, message, fieldsJson: "{}" });
  }

  function sendProgress(): void {
    if (progress.unsent === undefined) return;
    send({ type: "progress", key, json: progress.unsent });
    progress = { sentAtMs: performance.now() };
  }

  function sendCheckpoint(): void {
    if (!checkpoint.unsent) return;
    const { json, save } = checkpoint.unsent;
    checkpoint = { sentAtMs: performance.now() };
    unanswered++;
    answers.set(++requests, ({ error, isOutage }) => {
      if (error === undefined) save.resolve();
      else save.reject(notStored(error, isOutage));
      if (--unanswered === 0) sendCheckpoint();
    });
    send({ type: "checkpoint", key, json, request: requests });
  }

  return {
    log(message: string, fields: Record<string, unknown>): void {
      if (performance.now() - second.sinceMs >= 1000) {
        reportDroppedLines();
        second = { sinceMs: performance.now(), lines: 0 };
      }
      if (++second.lines > MAX_LOG_LINES_PER_SECOND) return;
      send({ type: "log", key, message: message.slice(0, MAX_LOG_CHARACTERS), fieldsJson: fieldsToJson(fields) });
    },
    progress(json: string): void {
      const isScheduled = progress.unsent !== undefined;
      progress.unsent = json;
      const dueInMs = progress.sentAtMs + REPORT_INTERVAL_MS - performance.now();
      if (dueInMs <= 0) sendProgress();
      else if (!isScheduled) setTimeout(sendProgress, dueInMs);
    },
    /** One that is awaited goes at once. Of those that pile up behind it only the last matters, and it answers for them all. */
    checkpoint(json: string): Promise<void> {
      const save = checkpoint.unsent?.save ?? newSave();
      checkpoint.unsent = { json, save };
      if (unanswered === 0 || performance.now() - checkpoint.sentAtMs >= REPORT_INTERVAL_MS) sendCheckpoint();
      return save.promise;
    },
    /** Sends what has been held back. Call it once, when the attempt ends. */
    end(): void {
      reportDroppedLines();
      sendProgress();
      sendCheckpoint();
    },
  };
}

/** The answer to a checkpoint from an attempt that has ended. */
export function tooLate(): Promise<void> {
  const save = newSave();
  save.reject(notStored("the attempt has ended"));
  return save.promise;
}

function newSave(): Save {
  const save = Promise.withResolvers<void>();
  // A handler need not await it, and a refusal must not then end the thread.
  save.promise.catch(() => {});
  return save;
}

function notStored(reason: string, isOutage = false): Error {
  const message = `the checkpoint was not stored: ${reason}`;
  return isOutage ? new MillraceError("unavailable", message) : new Error(message);
}

function fieldsToJson(fields: Record<string, unknown>): string {
  try {
    return toJson(fields, "fields", MAX_LOG_CHARACTERS);
  } catch (error) {
    return JSON.stringify(messageOf(error));
  }
}
