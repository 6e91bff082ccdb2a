import { Alarm } from "../model/alarm.ts";
import type { Clock } from "../model/clock.ts";
import type { PlainError } from "../model/errors.ts";
import type { QueueConfig } from "../model/queue.ts";
import type { ToWorker } from "../model/thread.ts";

/** A busy worker's memory is looked at this often; an idle one's only with its health check. */
const BUSY_CHECK_MS = 250;
/** Past `maxMemoryMb` a worker is replaced between jobs; past this many times that, it is ended at once. */
const MEMORY_EMERGENCY_FACTOR = 2;

interface Patient {
  readonly running: { readonly size: number };
  readonly requestedAtMs: number;
  readonly jobsTaken: number;
  send(message: ToWorker): void;
  wearOut(reason: string, urgent?: boolean): void;
  end(error: PlainError, isStuck?: boolean): unknown;
}

/** Watches one ready worker: that it answers while idle, and its age, job count and memory. */
export class Health {
  readonly #worker: Patient;
  readonly #readHeapMb: () => Promise<number | undefined>;
  readonly #config: () => QueueConfig;
  readonly #clock: Clock;
  readonly #alarm: Alarm;
  #unanswered = 0;
  /** In real time even under a virtual clock, as the thread's answer takes real time. */
  #silentSinceMs: number | undefined;
  #isReadingHeap = false;
  #closed = false;

  constructor(worker: Patient, readHeapMb: () => Promise<number | undefined>, config: () => QueueConfig, clock: Clock) {
    this.#worker = worker;
    this.#readHeapMb = readHeapMb;
    this.#config = config;
    this.#clock = clock;
    this.#alarm = new Alarm(clock, () => this.#check());
  }

  get isAnswering(): boolean {
    return this.#unanswered === 0;
  }

  start(): void {
    if (this.#closed) return;
    const { healthTimeoutSeconds, maxAgeSeconds } = this.#config().workers;
    const idleCheckMs = Math.min(healthTimeoutSeconds / 2, maxAgeSeconds / 4) * 1000;
    this.#alarm.within(this.#worker.running.size > 0 ? Math.min(BUSY_CHECK_MS, idleCheckMs) : idleCheckMs);
  }

  noteJobs(): void {
    const { jobsTaken } = this.#worker;
    if (jobsTaken >= this.#config().workers.maxJobs) this.#worker.wearOut(`it has run ${jobsTaken} jobs`, true);
    this.#alarm.within(BUSY_CHECK_MS);
  }

  ping(): void {
    this.#unanswered++;
    this.#worker.send({ type: "ping" });
  }

  pong(memoryMb: number): void {
    this.#unanswered--;
    this.#silentSinceMs = undefined;
    this.#weigh(memoryMb);
  }

  close(): void {
    this.#closed = true;
    this.#alarm.clear();
  }

  #check(): void {
    const worker = this.#worker;
    const nowMs = this.#clock.elapsedMs();
    const { maxAgeSeconds, healthTimeoutSeconds } = this.#config().workers;
    if (nowMs - worker.requestedAtMs >= maxAgeSeconds * 1000) worker.wearOut(`it is ${maxAgeSeconds} s old`);
    if (this.isAnswering) this.ping();
    // A busy worker may hog its thread for as long as its job's time-out allows.
    else if (worker.running.size > 0) this.#weighFromOutside();
    else {
      this.#silentSinceMs ??= performance.now();
      if (performance.now() - this.#silentSinceMs >= healthTimeoutSeconds * 1000) {
        worker.end({ message: `the idle worker gave no answer for ${healthTimeoutSeconds} s` }, true);
      }
    }
    this.start();
  }

  async #weighFromOutside(): Promise<void> {
    if (this.#isReadingHeap) return;
    this.#isReadingHeap = true;
    const heapMb = await this.#readHeapMb();
    this.#isReadingHeap = false;
    if (heapMb !== undefined) this.#weigh(heapMb);
  }

  #weigh(memoryMb: number): void {
    const { maxMemoryMb } = this.#config().workers;
    if (this.#closed || memoryMb <= maxMemoryMb) return;
    const message = `its heap is ${Math.round(memoryMb)} MB, and workers.maxMemoryMb is ${maxMemoryMb}`;
    if (memoryMb > maxMemoryMb * MEMORY_EMERGENCY_FACTOR && this.#worker.running.size > 0) {
      this.#worker.end({ message: `the worker was ended: ${message}` });
    } else this.#worker.wearOut(message, true);
  }
}
