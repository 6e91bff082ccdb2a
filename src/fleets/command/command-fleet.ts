// A command fleet is one queue's workers as processes on this host. It is told how many to run, looks at them on a timer of its
// own, and starts, replaces and stops them to match. It never sends KILL. worker-list.ts knows which workers exist, and
// worker.ts follows one, by what systems.ts can tell of each system. launch.ts starts one, pacing.ts slows that down after
// failures, output.ts carries its output to the log, and records.ts lets the next manager take it over.
import { availableParallelism } from "node:os";
import type { CommandFleetConfig } from "../../config/schema/fleet.ts";
import { messageOf } from "../../model/errors.ts";
import type { SeenWorker } from "../../model/observation.ts";
import type { QueueConfig } from "../../model/queue.ts";
import { describeExit, type ProgramExit } from "../../runtime/processes.ts";
import { Alarm } from "../../util/alarm.ts";
import { delay } from "../../util/clock.ts";
import { type Logger, quietWarning } from "../../util/log.ts";
import { clip, count } from "../../util/text.ts";
import type { Fleet, FleetCount, FleetOptions, FleetUsage } from "../fleet.ts";
import { checkCommand } from "./check.ts";
import { launchOf } from "./launch.ts";
import { StartPacing } from "./pacing.ts";
import { Records } from "./records.ts";
import { assumedStartupSecondsOf, isCleanExit, type System, systemOf } from "./systems.ts";
import { UsageMeter } from "./usage.ts";
import { type CommandWorker, firstToRetire } from "./worker.ts";
import { WorkerList } from "./worker-list.ts";

/** Between looks at all the workers. An exit or a new size brings one at once. */
const LOOK_MS = 400;
/** Between glances at the workers that are starting, and between looks in a shutdown. */
const GLANCE_MS = 40;
/** More workers than this, loading their code together, would all be ready late, and would slow the running jobs. */
const LOADING_AT_ONCE = Math.max(4, 2 * availableParallelism());
/** Starting a process blocks the manager for a few milliseconds. */
const STARTS_AT_ONCE = 8;
/** A worker that has been ready for this long shows that the command works, so that others may be started or replaced. */
const PROVEN_MS = 1000;
/** A worker that fails after this long is replaced at once. */
const STABLE_MS = 30_000;
/** A worker that takes longer than this to stop gets a warning. */
const LINGERING_SECONDS = 300;
/** After the last TERM of a shutdown, idle workers get this long to exit. */
const LAST_WAIT_MS = 1000;

interface Restart extends PromiseWithResolvers<void> {
  sinceMs: number;
  /** A new worker has been ready, and exited cleanly. With `--max-jobs=1`, none may ever last long enough to be proven. */
  hasCleanExit: boolean;
}

export class CommandFleet implements Fleet {
  readonly assumedStartupSeconds: number;
  readonly check: Fleet["check"];
  readonly #options: FleetOptions;
  readonly #queue: () => QueueConfig;
  readonly #system: System | undefined;
  readonly #workerList: WorkerList;
  readonly #pacing: StartPacing;
  readonly #meter = new UsageMeter();
  readonly #alarm: Alarm;
  /** Each is logged once a minute at most. */
  readonly #warn: Record<"look" | "adopt" | "waitsForIdle" | "diedAtTerm" | "lingers", Logger["warn"]>;
  /** Until the first `resize`, it is however many were adopted. */
  #target = 0;
  #phase: "opened" | "running" | "closing" | "closed" = "opened";
  #lookAtMs = 0;
  #seen: SeenWorker[] = [];
  #startupsSeconds: number[] = [];
  #restart: Restart | undefined;
  #closed: Promise<void> | undefined;

  constructor(config: CommandFleetConfig, options: FleetOptions, queue: () => QueueConfig) {
    const { clock, log, project } = options;
    const { name } = queue();
    const [system, launch, records] = [systemOf(config, queue()), launchOf(config), new Records(project, name)];
    const onExit = (worker: CommandWorker, exit: ProgramExit) => this.#onExit(worker, exit);
    const quiet = () => quietWarning(log, () => clock.elapsedMs());
    this.assumedStartupSeconds = assumedStartupSecondsOf(system);
    this.check = async () => checkCommand(config, queue(), records);
    this.#options = options;
    this.#queue = queue;
    this.#system = system;
    this.#workerList = new WorkerList({ clock, log, queue: name, system, launch, records, onExit });
    this.#pacing = new StartPacing(clock);
    this.#alarm = new Alarm(clock, () => this.#supervise(this.#nowMs() >= this.#lookAtMs ? "look" : "glance"));
    this.#warn = { look: quiet(), adopt: quiet(), waitsForIdle: quiet(), diedAtTerm: quiet(), lingers: quiet() };
  }

  async count(seen: SeenWorker[] = []): Promise<FleetCount> {
    this.#seen = seen;
    this.#begin();
    const active = this.#active();
    const ready = active.filter((worker) => worker.readyAtMs !== undefined).length;
    const retiring = this.#workerList.workers.length - active.length;
    const [startupsSeconds, troubles] = [this.#startupsSeconds.splice(0), this.#pacing.troubles()];
    return { starting: Math.max(0, this.#target - ready), ready, retiring, startupsSeconds, troubles };
  }

  async resize(workers: number, seen = this.#seen): Promise<void> {
    if (this.#closed) return;
    this.#seen = seen;
    this.#begin();
    this.#target = workers;
    this.#supervise("look");
  }

  async restart(): Promise<void> {
    if (this.#closed) return;
    this.#begin();
    for (const worker of this.#workerList.workers) worker.isOutdated = true;
    this.#pacing.reset();
    // An earlier restart that is still under way ends with this one.
    const ending = this.#restart ?? Promise.withResolvers<void>();
    this.#restart = { ...ending, sinceMs: this.#nowMs(), hasCleanExit: false };
    this.#supervise("look");
    return ending.promise;
  }

  usage(): FleetUsage {
    const adoptedPids = this.#workerList.workers.flatMap(({ isAdopted, pid }) => (isAdopted ? [pid] : []));
    return this.#meter.read(adoptedPids, this.#nowMs());
  }

  close(hurry: AbortSignal): Promise<void> {
    this.#closed ??= this.#close(hurry);
    return this.#closed;
  }

  async #close(hurry: AbortSignal): Promise<void> {
    if (this.#phase === "opened") return;
    this.#phase = "closing";
    this.#target = 0;
    await this.#drain(this.#queue().workers.shutdownSeconds * 1000, hurry);
    for (const worker of this.#workerList.workers) worker.isOverdue = true;
    await this.#drain(LAST_WAIT_MS);
    this.#phase = "closed";
    this.#alarm.clear();
    this.#restart?.resolve();
    const pids = this.#workerList.workers.map(({ pid }) => pid);
    const message = `leaving ${count(pids.length, "worker")} to finish and exit alone`;
    if (pids.length > 0) this.#options.log.warn(message, { queue: this.#queue().name, pids });
    this.#workerList.close();
  }

  async #drain(limitMs: number, hurry?: AbortSignal): Promise<void> {
    const deadlineMs = this.#nowMs() + limitMs;
    this.#supervise("look");
    while (
      this.#workerList.workers.length + this.#workerList.launching > 0 &&
      this.#nowMs() < deadlineMs &&
      !hurry?.aborted
    ) {
      await delay(this.#options.clock, GLANCE_MS, hurry);
    }
  }

  /** It throws when the records cannot be read: starting workers without them could double an earlier manager's. */
  #begin(): void {
    if (this.#phase !== "opened" || this.#closed) return;
    this.#target = this.#workerList.adopt().filter((worker) => !worker.isRetiring).length;
    this.#phase = "running";
    this.#supervise("look");
  }

  #supervise(depth: "look" | "glance"): void {
    if (this.#phase === "closed") return;
    try {
      if (depth === "look") this.#look();
      else this.#workerList.glance(this.#seen);
      for (const worker of this.#workerList.workers) this.#followStart(worker);
      this.#retireSurplus();
      this.#replaceOutdated();
      this.#stopRetiring();
      this.#startMissing();
    } catch (error) {
      this.#warn.look(`cannot look after the workers: ${messageOf(error)}`, { queue: this.#queue().name });
    }
    const isStarting = (worker: CommandWorker) => worker.readyAtMs === undefined;
    if (this.#workerList.launching > 0 || this.#workerList.workers.some(isStarting)) this.#alarm.within(GLANCE_MS);
    this.#alarm.by(this.#lookAtMs);
  }

  #look(): void {
    this.#lookAtMs = this.#nowMs() + (this.#phase === "closing" ? 2 * GLANCE_MS : LOOK_MS);
    try {
      // Another manager on this host may die at any time, and its share then comes here.
      if (this.#phase !== "closing") this.#workerList.adopt();
    } catch (error) {
      this.#warn.adopt(`cannot read the workers' records: ${messageOf(error)}`, { queue: this.#queue().name });
    }
    this.#workerList.look(this.#seen);
  }

  #followStart(worker: CommandWorker): void {
    if (!worker.isRunning) return;
    const nowMs = this.#nowMs();
    if (worker.readyAtMs !== undefined) {
      if (nowMs - worker.readyAtMs >= STABLE_MS) this.#pacing.noteSuccess(worker.startedAtMs);
      return;
    }
    this.#meter.addStarting(worker.takeCpuSeconds());
    const seconds = (nowMs - worker.startedAtMs) / 1000;
    const { startTimeoutSeconds } = this.#queue().workers;
    if (worker.showsReady()) {
      worker.readyAtMs = nowMs;
      this.#pacing.noteReady();
      this.#startupsSeconds.push(seconds);
    } else if (seconds >= startTimeoutSeconds) {
      // Readiness is inferred, so it may well be running a job.
      worker.readyAtMs = nowMs;
      const message = `a worker shows no sign of being ready after ${startTimeoutSeconds} s, and is counted as ready`;
      this.#options.log.warn(message, this.#about(worker));
    }
  }

  #retireSurplus(): void {
    const active = this.#active().sort(firstToRetire);
    const surplus = active.length - this.#target;
    for (const worker of active.slice(0, Math.max(0, surplus))) worker.retire();
    const canStay = this.#workerList.workers.filter((worker) => worker.canStay);
    for (const worker of canStay.slice(0, Math.max(0, -surplus))) worker.retiringSinceMs = undefined;
  }

  /** One goes first, so that broken code costs one worker. Once a new one works, a quarter of them go at a time. */
  #replaceOutdated(): void {
    const active = this.#active();
    const proven = active.filter((worker) => !worker.isOutdated && this.#isProven(worker)).length;
    const outdated = active.filter((worker) => worker.isOutdated).sort(firstToRetire);
    const away = this.#target - outdated.length - proven;
    const mayBeAway = proven > 0 ? Math.ceil(this.#target / 4) : 1;
    for (const worker of outdated.slice(0, Math.max(0, mayBeAway - away))) worker.retire();

    const newCodeWorks = proven > 0 || this.#target === 0 || this.#restart?.hasCleanExit;
    if (!newCodeWorks || this.#workerList.workers.some((worker) => worker.isOutdated && !worker.isSignalled)) return;
    this.#restart?.resolve();
    this.#restart = undefined;
  }

  #stopRetiring(): void {
    const running = this.#options.runningJobs?.();
    for (const worker of this.#workerList.workers) {
      if (worker.retiringSinceMs === undefined) continue;
      const step = worker.stop(running === undefined ? undefined : running === 0);
      if (step === "ask-soon") this.#alarm.within(GLANCE_MS);
      else if (step === "waits-for-idle" && worker.isRunning) {
        const advice = this.#system === "laravel" ? "install PHP's pcntl extension" : "make it finish its job on TERM";
        const message = `TERM would kill a worker's job, so it stays until it is idle; ${advice}`;
        this.#warn.waitsForIdle(message, this.#about(worker));
      } else if (this.#nowMs() - worker.retiringSinceMs > LINGERING_SECONDS * 1000) {
        const message = `a worker has been stopping for over ${LINGERING_SECONDS} s; it is never killed, as it may have a job`;
        this.#warn.lingers(message, this.#about(worker));
      }
    }
  }

  #startMissing(): void {
    if (!this.#pacing.mayStart) return;
    const { workers, launching } = this.#workerList;
    const active = this.#active();
    const probes = active.filter((worker) => worker.startedAtMs > this.#pacing.lastFailureMs);
    const isProbing = this.#pacing.isFailing && !probes.some((worker) => this.#isProven(worker));
    const starts = Math.min(
      this.#target - active.length,
      // Retiring workers count against the maximum: they still hold memory, connections and jobs.
      Math.max(this.#target, this.#queue().workers.max) - workers.length,
      LOADING_AT_ONCE - workers.filter((worker) => worker.isLoading).length,
      // While starting fails, one worker at a time finds out whether it works again.
      isProbing ? 1 - probes.length : STARTS_AT_ONCE,
    );
    const startedAtMs = this.#nowMs();
    for (let left = starts - launching; left > 0; left--) {
      this.#workerList.start().catch((error: unknown) => {
        this.#options.log.warn(messageOf(error), { queue: this.#queue().name });
        this.#onStartFailed(startedAtMs, messageOf(error));
      });
    }
  }

  #onExit(worker: CommandWorker, exit: ProgramExit): void {
    // Soon, and not now, so that one look serves for many exits.
    this.#lookAtMs = Math.min(this.#lookAtMs, this.#nowMs() + GLANCE_MS);
    this.#alarm.by(this.#lookAtMs);
    const diedOfOurTerm = worker.isSignalled && (exit.signal === "SIGTERM" || exit.code === 143);
    if (!diedOfOurTerm && !isCleanExit(exit, this.#system)) {
      this.#onCrash(worker, exit);
      return;
    }
    this.#options.log.debug(`a worker ${describeExit(exit)}`, this.#about(worker));
    if (!worker.isSignalled) this.#onCleanExit(worker);
    if (!exit.signal || !worker.wasTrustedWithTerm) return;
    const risk = "unless it finishes its jobs first, scaling down cuts them off";
    const message = `a worker died of the TERM that asked it to stop; ${risk} (in BullMQ, await worker.close() on SIGTERM)`;
    this.#warn.diedAtTerm(message, this.#about(worker));
  }

  #onCleanExit(worker: CommandWorker): void {
    if (worker.readyAtMs === undefined && !worker.hasRunJob) {
      this.#pacing.noteEmptyRun(worker.startedAtMs);
      return;
    }
    this.#pacing.noteSuccess(worker.startedAtMs);
    if (this.#restart && !worker.isOutdated) this.#restart.hasCleanExit = true;
  }

  #onCrash(worker: CommandWorker, exit: ProgramExit): void {
    const words = worker.lastWords && `, after printing "${clip(worker.lastWords, 300)}"`;
    const how = describeExit(exit) + words;
    this.#options.log.warn(`a worker ${how}`, this.#about(worker));
    // Laravel kills itself when a job times out. That is the job's fault, and must not slow the others. The worker may look
    // idle by then, because on the job's last try it first prints that the job has failed.
    const isJobsFault = this.#system === "laravel" && exit.signal === "SIGKILL" && worker.hasRunJob;
    const isEarly = worker.readyAtMs === undefined || this.#nowMs() - worker.readyAtMs < STABLE_MS;
    if (isEarly && !isJobsFault && !worker.isSignalled) this.#onStartFailed(worker.startedAtMs, `one ${how}`);
  }

  #onStartFailed(startedAtMs: number, reason: string): void {
    this.#pacing.noteFailure(startedAtMs, reason);
    if (!this.#restart || startedAtMs < this.#restart.sinceMs) return;
    for (const worker of this.#workerList.workers) worker.isOutdated = false;
    this.#restart.reject(new Error(`the new workers fail, so the remaining old ones stay: ${reason}`));
    this.#restart = undefined;
  }

  #active(): CommandWorker[] {
    return this.#workerList.workers.filter((worker) => !worker.isRetiring);
  }

  #isProven({ readyAtMs }: CommandWorker): boolean {
    return readyAtMs !== undefined && this.#nowMs() - readyAtMs >= PROVEN_MS;
  }

  #nowMs(): number {
    return this.#options.clock.elapsedMs();
  }

  #about({ pid }: CommandWorker) {
    return { queue: this.#queue().name, pid };
  }
}
