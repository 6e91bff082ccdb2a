import type { MessagePort } from "node:worker_threads";
import { messageOf } from "../src/model/errors.ts";
import { toJson } from "../src/model/json.ts";
import type { AttemptReport, FromWorker } from "../src/model/thread.ts";

const PROGRESS_INTERVAL_MS = 100;
const MAX_LOG_CHARACTERS = 16_384;

/** A worker's side of its port: it batches reports, thins out progress, and waits for checkpoints. */
export class Link {
  readonly #port: MessagePort;
  #reports: AttemptReport[] = [];
  readonly #progress = new Map<number, { sentAtMs: number; unsent?: string }>();
  readonly #saves = new Map<number, PromiseWithResolvers<void>>();
  #requests = 0;

  constructor(port: MessagePort) {
    this.#port = port;
  }

  send(message: FromWorker): void {
    this.#port.postMessage(message);
  }

  /** Holds a report until `flush`. */
  ended(report: AttemptReport): void {
    this.#sendProgress(report.key);
    this.#progress.delete(report.key);
    this.#reports.push(report);
  }

  flush(): void {
    if (this.#reports.length === 0) return;
    this.send({ type: "ended", reports: this.#reports });
    this.#reports = [];
  }

  log(key: number, message: string, fields: Record<string, unknown>): void {
    let fieldsJson: string;
    try {
      fieldsJson = toJson(fields, "fields", MAX_LOG_CHARACTERS);
    } catch (error) {
      fieldsJson = JSON.stringify(messageOf(error));
    }
    this.send({ type: "log", key, message: message.slice(0, MAX_LOG_CHARACTERS), fieldsJson });
  }

  /** The clock is checked here as well as by a timer, because no timer fires while a handler hogs its thread. */
  progress(key: number, json: string): void {
    const entry = this.#progress.get(key) ?? { sentAtMs: Number.NEGATIVE_INFINITY };
    const isScheduled = entry.unsent !== undefined;
    this.#progress.set(key, Object.assign(entry, { unsent: json }));
    const dueInMs = entry.sentAtMs + PROGRESS_INTERVAL_MS - performance.now();
    if (dueInMs <= 0) this.#sendProgress(key);
    else if (!isScheduled) setTimeout(() => this.#sendProgress(key), dueInMs);
  }

  checkpoint(key: number, json: string): Promise<void> {
    const save = Promise.withResolvers<void>();
    this.#saves.set(++this.#requests, save);
    this.send({ type: "checkpoint", key, json, request: this.#requests });
    // A handler need not await it, and a refusal must not then end the thread.
    save.promise.catch(() => {});
    return save.promise;
  }

  saved(request: number, error: string | undefined): void {
    const save = this.#saves.get(request);
    this.#saves.delete(request);
    if (error === undefined) save?.resolve();
    else save?.reject(new Error(`the checkpoint was not stored: ${error}`));
  }

  #sendProgress(key: number): void {
    const entry = this.#progress.get(key);
    if (entry?.unsent === undefined) return;
    this.send({ type: "progress", key, json: entry.unsent });
    this.#progress.set(key, { sentAtMs: performance.now() });
  }
}
