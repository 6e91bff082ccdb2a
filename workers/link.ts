import type { MessagePort } from "node:worker_threads";
import { messageOf } from "../src/model/errors.ts";
import { toJson } from "../src/model/json.ts";
import type { AttemptReport, FromWorker } from "../src/model/thread.ts";

const REPORT_INTERVAL_MS = 100;
const MAX_LOG_CHARACTERS = 16_384;
const MAX_LOG_LINES_PER_SECOND = 1000;

type Save = PromiseWithResolvers<void>;

/** What one attempt has said of late. The clock decides as well as timers, as none fires while a handler hogs its thread. */
interface Voice {
  log?: { sinceMs: number; lines: number };
  progress?: { sentAtMs: number; unsent?: string };
  checkpoint?: { sentAtMs: number; unanswered: number; unsent?: { json: string; save: Save } };
}

/**
 * A worker's side of its port. A port has no back pressure, so a handler in a loop could bury the main thread: this
 * batches reports, thins out progress and checkpoints, and rations log lines.
 */
export class Link {
  readonly #port: MessagePort;
  #reports: AttemptReport[] = [];
  readonly #voices = new Map<number, Voice>();
  readonly #saves = new Map<number, { key: number; save: Save }>();
  #requests = 0;

  constructor(port: MessagePort) {
    this.#port = port;
  }

  send(message: FromWorker): void {
    this.#port.postMessage(message);
  }

  /** Holds a report until `flush`. */
  ended(report: AttemptReport): void {
    const { key } = report;
    if (this.#voices.has(key)) {
      this.#ownUpToDropped(key);
      this.#sendProgress(key);
      this.#sendCheckpoint(key);
      this.#voices.delete(key);
    }
    this.#reports.push(report);
  }

  flush(): void {
    if (this.#reports.length === 0) return;
    this.send({ type: "ended", reports: this.#reports });
    this.#reports = [];
  }

  log(key: number, message: string, fields: Record<string, unknown>): void {
    const voice = this.#voiceOf(key);
    const nowMs = performance.now();
    if (!voice.log || nowMs - voice.log.sinceMs >= 1000) {
      this.#ownUpToDropped(key);
      voice.log = { sinceMs: nowMs, lines: 0 };
    }
    if (++voice.log.lines > MAX_LOG_LINES_PER_SECOND) return;
    this.send({ type: "log", key, message: message.slice(0, MAX_LOG_CHARACTERS), fieldsJson: fieldsToJson(fields) });
  }

  progress(key: number, json: string): void {
    const voice = this.#voiceOf(key);
    voice.progress ??= { sentAtMs: Number.NEGATIVE_INFINITY };
    const isScheduled = voice.progress.unsent !== undefined;
    voice.progress.unsent = json;
    const dueInMs = voice.progress.sentAtMs + REPORT_INTERVAL_MS - performance.now();
    if (dueInMs <= 0) this.#sendProgress(key);
    else if (!isScheduled) setTimeout(() => this.#sendProgress(key), dueInMs);
  }

  /** One that is awaited goes at once. Of those that pile up behind it only the last matters, and it answers for them all. */
  checkpoint(key: number, json: string): Promise<void> {
    const voice = this.#voiceOf(key);
    voice.checkpoint ??= { sentAtMs: 0, unanswered: 0 };
    const { unsent, unanswered, sentAtMs } = voice.checkpoint;
    const save = unsent?.save ?? newSave();
    voice.checkpoint.unsent = { json, save };
    if (unanswered === 0 || performance.now() - sentAtMs >= REPORT_INTERVAL_MS) this.#sendCheckpoint(key);
    return save.promise;
  }

  saved(request: number, error: string | undefined): void {
    const answered = this.#saves.get(request);
    if (!answered) return;
    this.#saves.delete(request);
    if (error === undefined) answered.save.resolve();
    else answered.save.reject(notStored(error));
    const checkpoint = this.#voices.get(answered.key)?.checkpoint;
    if (checkpoint && --checkpoint.unanswered === 0) this.#sendCheckpoint(answered.key);
  }

  #voiceOf(key: number): Voice {
    const voice = this.#voices.get(key) ?? {};
    this.#voices.set(key, voice);
    return voice;
  }

  #ownUpToDropped(key: number): void {
    const dropped = (this.#voices.get(key)?.log?.lines ?? 0) - MAX_LOG_LINES_PER_SECOND;
    if (dropped <= 0) return;
    const message = `${dropped} lines of its log were dropped: a job may log ${MAX_LOG_LINES_PER_SECOND} a second`;
    this.send({ type: "log", key, message, fieldsJson: "{}" });
  }

  #sendProgress(key: number): void {
    const voice = this.#voices.get(key);
    if (voice?.progress?.unsent === undefined) return;
    this.send({ type: "progress", key, json: voice.progress.unsent });
    voice.progress = { sentAtMs: performance.now() };
  }

  #sendCheckpoint(key: number): void {
    const voice = this.#voices.get(key);
    if (!voice?.checkpoint?.unsent) return;
    const { unsent, unanswered } = voice.checkpoint;
    this.#saves.set(++this.#requests, { key, save: unsent.save });
    this.send({ type: "checkpoint", key, json: unsent.json, request: this.#requests });
    voice.checkpoint = { sentAtMs: performance.now(), unanswered: unanswered + 1 };
  }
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

function notStored(reason: string): Error {
  return new Error(`the checkpoint was not stored: ${reason}`);
}

function fieldsToJson(fields: Record<string, unknown>): string {
  try {
    return toJson(fields, "fields", MAX_LOG_CHARACTERS);
  } catch (error) {
    return JSON.stringify(messageOf(error));
  }
}
