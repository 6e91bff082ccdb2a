import { hostname } from "node:os";
import type { SeenWorker } from "../../model/observation.ts";
import { commandLineOf, hasNetworkSocket } from "../../runtime/process-details.ts";
import type { ProcessEntry } from "../../runtime/process-table.ts";
import { signalProcess } from "../../runtime/processes.ts";
import type { Clock } from "../../util/clock.ts";
import { CeleryPause, isCelery } from "./celery-pause.ts";
import type { WorkerRecord } from "./records.ts";
import {
  diesAtTerm,
  isLaravelListening,
  isShell,
  laravelJobsAfter,
  type SidekiqState,
  type System,
  sidekiqStateOf,
} from "./systems.ts";

/** A worker that shows nothing better is ready once it has used less than this share of a core for `CALM_MS`. */
const CALM_CORES = 0.1;
const CALM_MS = 1000;
const LOADING_PAUSE_MS = 200;
const LONGEST_LOADING_MS = 5000;
/** Longer than Sidekiq takes to write its running jobs to Redis again. */
const SIDEKIQ_BEAT_MS = 15_000;
/** The lines that most likely say why a program ended. A stack trace or a version often comes after them. */
const TELLING_LINE = /error|exception|fatal|cannot|could not|not found/i;

export interface WorkerOptions {
  clock: Clock;
  system: System | undefined;
  /** Keeps the record, which has changed, for the next manager. */
  save(): void;
}

/** One worker: a process and the rest of its group. It works out when that is ready or idle, and how to stop it between jobs. */
export class CommandWorker {
  readonly startedAtMs: number;
  readyAtMs: number | undefined;
  /** Since when the fleet has wanted it gone. That is taken back if the worker is needed while it `canStay`. */
  retiringSinceMs: number | undefined;
  /** It runs code or a command that has been replaced. */
  isOutdated = false;
  /** An earlier manager started it. */
  isAdopted = false;
  /** A shutdown can wait no longer for it to be idle. */
  isOverdue = false;
  /** Its first process was sent TERM in the belief that it would finish its job first. */
  wasTrustedWithTerm = false;
  /** Its first process ran at the last look. */
  isRunning = false;
  /** Its first process is known to have ended. Others of its group may live on. */
  hasExited = false;
  /** Its live processes, at the last look. */
  processes: ProcessEntry[] = [];
  hasRunJob = false;
  readonly #record: WorkerRecord;
  readonly #options: WorkerOptions;
  readonly #celeryPause = new CeleryPause();
  #sidekiqs: (SidekiqState & { entry: ProcessEntry })[] = [];
  #seen: SeenWorker[] = [];
  #jobsByOutput: number | undefined;
  #calm: { sinceMs: number; cpuSeconds: number };
  /** Its CPU time at the last `takeCpuSeconds` that found it grown. */
  #taken: { atMs: number; cpuSeconds: number };
  #quietedAtMs: number | undefined;
  #lastLine = "";
  #tellingLine = "";

  constructor(record: WorkerRecord, options: WorkerOptions) {
    this.#record = record;
    this.#options = options;
    this.startedAtMs = options.clock.elapsedMs();
    this.#calm = { sinceMs: this.startedAtMs, cpuSeconds: 0 };
    this.#taken = { atMs: this.startedAtMs, cpuSeconds: 0 };
    if (this.isSignalled) this.retire();
  }

  get pid(): number {
    return this.#record.leader.pid;
  }

  get isRetiring(): boolean {
    return this.retiringSinceMs !== undefined;
  }

  /** It is starting, and that takes CPU. One that waits for something, or gives no sign for long, must not hold up the others. */
  get isLoading(): boolean {
    const nowMs = this.#options.clock.elapsedMs();
    const isStarting = this.readyAtMs === undefined && !this.hasExited;
    return isStarting && nowMs - this.#taken.atMs < LOADING_PAUSE_MS && nowMs - this.startedAtMs < LONGEST_LOADING_MS;
  }

  get isSignalled(): boolean {
    return this.#record.signalled.length > 0;
  }

  /** It is retiring, but nothing has yet happened to it that cannot be undone. */
  get canStay(): boolean {
    const isSpent = this.isSignalled || this.isQuiet || this.isOutdated || this.hasExited;
    return this.isRetiring && !isSpent;
  }

  /** Someone has told its Sidekiq to fetch no more jobs, which cannot be undone. */
  get isQuiet(): boolean {
    return this.#sidekiqs.length > 0 && this.#sidekiqs.every(({ isQuiet }) => isQuiet);
  }

  /** Undefined where its system does not show it. */
  get runningJobs(): number | undefined {
    const parts = this.#sidekiqs.length > 0 ? this.#sidekiqs : this.#seen;
    return (
      this.#jobsByOutput ?? (parts.length > 0 ? parts.reduce((sum, each) => sum + each.runningJobs, 0) : undefined)
    );
  }

  /** The line of its output that best says why it ended. */
  get lastWords(): string {
    return (this.#tellingLine || this.#lastLine).trim();
  }

  noteLine(line: string): void {
    const jobs = this.#options.system === "laravel" ? laravelJobsAfter(line) : undefined;
    this.#lastLine = line;
    if (jobs === undefined) {
      if (TELLING_LINE.test(line) && !/^\s*(at |from |#\d)/.test(line)) this.#tellingLine = line;
      return;
    }
    this.#jobsByOutput = jobs;
    this.#tellingLine = "";
    this.hasRunJob = true;
  }

  /** `group` holds the processes whose group has this worker's pid. */
  look(group: ProcessEntry[], seen: SeenWorker[]): void {
    const leader = group.find(({ pid }) => pid === this.pid);
    const isStranger = leader !== undefined && leader.started !== this.#record.leader.started;
    this.processes = isStranger ? [] : group.filter(({ isZombie }) => !isZombie);
    this.#sidekiqs = this.processes.flatMap((entry) => {
      const state = sidekiqStateOf(entry.pid);
      return state ? [{ ...state, entry }] : [];
    });
    const isHere = (each: SeenWorker) => each.hostname === undefined || each.hostname === hostname();
    this.#seen = seen.filter((each) => this.processes.some(({ pid }) => pid === each.pid) && isHere(each));
    this.isRunning = leader !== undefined && this.processes.includes(leader);
    if (this.isQuiet) this.retire();
  }

  /** The CPU time that it has used since the last call. */
  takeCpuSeconds(): number {
    const used = Math.max(0, this.#cpuSeconds - this.#taken.cpuSeconds);
    if (used > 0) this.#taken = { cpuSeconds: this.#cpuSeconds, atMs: this.#options.clock.elapsedMs() };
    return used;
  }

  retire(): void {
    this.retiringSinceMs ??= this.#options.clock.elapsedMs();
  }

  /** Whatever its first process leaves running in its group is stopped as a retiring worker is. */
  noteExit(): void {
    this.hasExited = true;
    this.isRunning = false;
    this.retire();
  }

  /** Whether it has finished starting, by the best sign that its system gives. */
  showsReady(): boolean {
    const nowMs = this.#options.clock.elapsedMs();
    if (this.runningJobs !== undefined) return true;
    if (this.processes.some(({ pid }) => isLaravelListening(pid))) {
      this.#jobsByOutput = 0;
      return true;
    }
    // Celery may open a socket, or be starved of CPU, before it handles TERM.
    if (this.#roots().some(({ pid }) => isCelery(pid) && diesAtTerm(pid))) return false;
    // Rails connects to its databases long before Sidekiq fetches a job.
    if (this.#options.system !== "sidekiq" && this.processes.some(({ pid }) => hasNetworkSocket(pid))) return true;
    const cpuSeconds = this.#cpuSeconds;
    if (cpuSeconds - this.#calm.cpuSeconds > (CALM_CORES * CALM_MS) / 1000) this.#calm = { sinceMs: nowMs, cpuSeconds };
    return nowMs - this.#calm.sinceMs >= CALM_MS;
  }

  /**
   * Takes the next step towards its exit that cuts off no job. Call it again until the worker has gone. `queueIsIdle` is
   * undefined when the queue's running jobs are not known. It gives "waits-for-idle" for a program that TERM would kill,
   * and "ask-soon" while it watches for the right moment.
   */
  stop(queueIsIdle: boolean | undefined): "waits-for-idle" | "ask-soon" | undefined {
    const roots = this.#roots();
    // Sidekiq then allows its jobs 25 s, and puts the unfinished ones back.
    if (this.isOverdue) return this.#signal(roots, "SIGTERM");
    // A program that is still starting may lose a signal, or act on it only after taking a job.
    if (this.readyAtMs === undefined && !this.hasExited) return;
    if (!this.#quietSidekiq()) return;
    // Many programs stop listening for TERM once they have had one, and are then finishing their job.
    const safe = roots.filter(({ pid }) => this.#hasSent(pid, "SIGTERM") || !diesAtTerm(pid));
    this.wasTrustedWithTerm ||= !this.isSignalled && safe.some(({ pid }) => !isShell(commandLineOf(pid)));
    const celery = safe.find(
      ({ pid }) => !this.#hasSent(pid, "SIGTERM") && isCelery(pid) && !isShell(commandLineOf(pid)),
    );
    if (celery && !this.#celeryPause.hasCome(celery.pid, this.#options.clock.elapsedMs())) return "ask-soon";
    if (safe.length > 0) return this.#signal(safe, "SIGTERM");
    const mayBeBusy = this.runningJobs === undefined ? queueIsIdle === false : this.runningJobs > 0 && !queueIsIdle;
    if (mayBeBusy && roots.length > 0) return "waits-for-idle";
    this.#signal(roots, "SIGTERM");
  }

  save(): void {
    this.#options.save();
  }

  get #cpuSeconds(): number {
    return this.processes.reduce((sum, each) => sum + each.cpuSeconds + each.endedChildrenCpuSeconds, 0);
  }

  /** Sidekiq cuts its jobs off soon after TERM, so TSTP comes first. Returns whether no Sidekiq of this worker has a job. */
  #quietSidekiq(): boolean {
    if (this.#sidekiqs.length > 0) {
      this.#signal(
        this.#sidekiqs.map(({ entry }) => entry),
        "SIGTSTP",
      );
      return this.isQuiet && this.runningJobs === 0;
    }
    if (this.#options.system !== "sidekiq" || (this.#seen.length === 0 && this.#quietedAtMs === undefined)) return true;
    // On JRuby there is no title, and only Redis shows its jobs.
    this.#signal(
      this.processes.filter(({ pid }) => this.#seen.some((each) => each.pid === pid)),
      "SIGTSTP",
    );
    this.#quietedAtMs ??= this.#options.clock.elapsedMs();
    return this.#options.clock.elapsedMs() - this.#quietedAtMs >= SIDEKIQ_BEAT_MS && !this.runningJobs;
  }

  /**
   * The processes whose parent is not in the group. Only they are signalled, since the others may be running a job: Celery's
   * pool, or a program that a job started. When a wrapper such as a shell exits, what it started takes its place here.
   */
  #roots(): ProcessEntry[] {
    return this.processes.filter(({ parentPid }) => !this.processes.some(({ pid }) => pid === parentPid));
  }

  /** No process gets a signal twice: many take a second TERM to mean "now". */
  #signal(entries: ProcessEntry[], signal: NodeJS.Signals): undefined {
    for (const entry of entries) {
      if (this.#hasSent(entry.pid, signal) || !signalProcess(entry, signal)) continue;
      this.#record.signalled.push(`${entry.pid}:${signal}`);
      this.save();
    }
  }

  #hasSent(pid: number, signal: NodeJS.Signals): boolean {
    return this.#record.signalled.includes(`${pid}:${signal}`);
  }
}

/** Idle workers, then those still starting, then the rest by how many jobs they run. Among equals, the outdated and the oldest. */
export function firstToRetire(a: CommandWorker, b: CommandWorker): number {
  const rank = ({ readyAtMs, runningJobs }: CommandWorker) =>
    runningJobs === 0 ? 0 : readyAtMs === undefined ? 1 : 2 + (runningJobs ?? 0);
  return rank(a) - rank(b) || Number(b.isOutdated) - Number(a.isOutdated) || a.startedAtMs - b.startedAtMs;
}
