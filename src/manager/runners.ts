import type { Scope } from "../airlock/index.ts";
import type { Plan } from "../cluster/leadership.ts";
import { addActivity, type HostState, sumByQueue } from "../cluster/report.ts";
import { createHostReader } from "../cluster/resources.ts";
import type { DeclaredQueue } from "../config/queues.ts";
import { summaryOf } from "../model/enqueue/new-job.ts";
import type { EventInput } from "../model/events.ts";
import { currentWorkers, type WorkerCensus } from "../model/observation.ts";
import type { QueueInForce } from "../model/queue.ts";
import type { Catalog } from "../model/status.ts";
import type { WorkerSurroundings } from "../model/thread.ts";
import { CrashSuspects } from "../runner/crash-suspects.ts";
import { Runner } from "../runner/runner.ts";
import { CapacityModel } from "../scaling/capacity.ts";
import { count } from "../util/text.ts";
import type { Catalogs } from "./catalog.ts";
import type { HostContext } from "./context.ts";
import { createEagerNudge } from "./eager-nudge.ts";
import type { LocalFleet } from "./observed/local-fleet.ts";
import type { OperatorInput } from "./operator-input.ts";
import { createRestart } from "./restart.ts";

interface RunnersOptions extends HostContext {
  catalogs: Catalogs;
  runsCommands: boolean;
  /** The last decision saw nothing to run in this queue, and gave it no worker. */
  isDormant(queue: string): boolean;
  /** Something has happened that should not wait for the next cycle. */
  onNews(): void;
}

/** This host's workers: one runner for each queue that it runs, and its share of each `command` fleet. */
export class Runners {
  draining = false;
  readonly restart: ReturnType<typeof createRestart>;
  /** All are by queue. `#workers` has both the runners and the fleets. */
  readonly #runners = new Map<string, Runner>();
  readonly #fleets = new Map<string, LocalFleet>();
  readonly #workers = new Map<string, Runner | LocalFleet>();
  readonly #inForce = new Map<string, QueueInForce>();
  readonly #options: RunnersOptions;
  readonly #crashSuspects: CrashSuspects;
  readonly #capacity: CapacityModel;
  readonly #eagerNudge: ReturnType<typeof createEagerNudge>;
  readonly #readHost = createHostReader();
  /** The most workers that this host may have, over all its queues. */
  readonly #workerLimit: number;
  /** What `recount` took from the runners, which the next `takeState` reports. */
  #unreported: HostState["activity"] = [];
  #catalog: Catalog | undefined;
  #unwatch: (() => void) | undefined;

  constructor(options: RunnersOptions) {
    const { limits, cluster } = options.config;
    this.restart = createRestart(this.#workers, options.catalogs, options.log, options.onNews);
    this.#options = options;
    this.#crashSuspects = new CrashSuspects(options.store, options.clock);
    this.#capacity = new CapacityModel(limits);
    this.#eagerNudge = createEagerNudge(options.clock, (queue) => this.#isFull(queue), options.onNews);
    this.#workerLimit = Math.min(limits.maxWorkers ?? Infinity, cluster.hostMaxWorkers ?? Infinity);
  }

  /** No worker is starting or stopping, and no job is on its way to or from one. */
  get isSettled(): boolean {
    return this.#all().every((runner) => runner.isSettled);
  }

  /** Takes on the catalog and what operators have set, before anything is claimed under them. */
  configure({ inForce, restartId }: OperatorInput): void {
    const { catalogs } = this.#options;
    const isNewCatalog = catalogs.cluster !== this.#catalog;
    this.#catalog = catalogs.cluster;
    const before = this.#runners.size;
    for (const declared of catalogs.runnable) {
      const queue = inForce(declared);
      const { name } = queue.config;
      if (this.#inForce.get(name) === queue && !isNewCatalog) continue;
      this.#inForce.set(name, queue);
      (this.#runners.get(name) ?? this.#add(declared, queue)).refresh();
    }
    if (this.#runners.size > before) this.#watch();
    for (const declared of catalogs.commanded) this.#inForce.set(declared.config.name, inForce(declared));
    this.restart.follow(this.draining ? undefined : restartId);
  }

  /** Call it after `configure`, and only once this host has joined: until then, a fleet may be another manager's. */
  async countFleets(): Promise<void> {
    const { catalogs, runsCommands } = this.#options;
    if (!runsCommands || catalogs.commanded.length === 0) return;
    if (this.#fleets.size === 0) await this.#addFleets();
    await Promise.all([...this.#fleets.values()].map((fleet) => fleet.count()));
    this.#useHeadroom();
  }

  /** What this host is doing, and has done since the last call. */
  takeState(): HostState {
    const census: HostState["census"] = [];
    const activity = this.#unreported.splice(0);
    const unable: HostState["unable"] = [];
    const passed: HostState["passed"] = [];
    for (const [name, runner] of this.#workers) {
      const state = runner.takeState();
      if (state.census) census.push([name, state.census]);
      if (state.activity) activity.push([name, state.activity]);
      if (state.unable !== undefined) unable.push([name, state.unable]);
      if (state.passed.length > 0) passed.push([name, state.passed]);
    }
    const current = census.reduce((sum, [, each]) => sum + currentWorkers(each) + each.retiring, 0);
    const busy = census.reduce((sum, [, each]) => sum + each.busy + each.retiring, 0);
    const troubles: HostState["troubles"] = [];
    const assumedStartups: HostState["assumedStartups"] = [];
    const host = { ...this.#readHost(), startingCores: 0 };
    for (const [name, fleet] of this.#fleets) {
      const { cores = 0, memoryMb = 0, startingCores = 0 } = fleet.usage() ?? {};
      host.processCores += cores;
      host.processMemoryMb += memoryMb;
      host.startingCores += startingCores;
      troubles.push([name, fleet.troubles()]);
      if (fleet.assumedStartupSeconds !== undefined) assumedStartups.push([name, fleet.assumedStartupSeconds]);
    }
    const capacity = this.#capacity.update(host, { current, busy }, this.#options.clock.elapsedMs() / 1000);
    const done = [...sumByQueue([activity], addActivity)];
    const state = { draining: this.draining, capacity, unable, census, activity: done, passed };
    return { ...state, restart: this.restart.progress(), ...(this.#fleets.size > 0 && { troubles, assumedStartups }) };
  }

  /** A queue's workers as they are now, between two calls of `takeState`. Undefined if this host has none. */
  recount(queue: string): WorkerCensus | undefined {
    const state = this.#runners.get(queue)?.takeState();
    if (state?.activity) this.#unreported.push([queue, state.activity]);
    return state?.census;
  }

  /** Enqueues a change of workers for each queue whose share has changed: those that shrink first, to make room. */
  apply(cycle: Scope, plan: Plan, reasonFor: (queue: string) => string): void {
    const share = plan.shares.find(([host]) => host === this.#options.hostId)?.[1];
    if (!share) return;
    const targets = new Map(share);
    for (const [name, work] of plan.fleets ?? []) this.#fleets.get(name)?.note(work);
    const changes = [...this.#workers]
      .map(([name, runner]) => ({ name, runner, change: (targets.get(name) ?? 0) - runner.target }))
      .filter(({ change }) => change !== 0)
      .sort((a, b) => a.change - b.change);
    for (const { name, runner, change } of changes) {
      cycle.enqueue(this.#scaleWorkers, name, runner.target + change, reasonFor(name));
    }
    const starved = new Set(plan.starved);
    for (const [name, runner] of this.#runners) runner.noteStarved(starved.has(name));
  }

  wake(): void {
    for (const runner of this.#runners.values()) runner.wake();
  }

  async renewOverdueLeases(): Promise<void> {
    await Promise.all([...this.#runners.values()].map((runner) => runner.renewOverdueLeases()));
  }

  /** Why this host cannot be relied on to run jobs. */
  troubles(): string[] {
    return this.#all().flatMap((runner) => runner.trouble ?? []);
  }

  async stop(hurry: AbortSignal): Promise<void> {
    this.draining = true;
    await Promise.all(this.#all().map((runner) => runner.stop(hurry)));
    this.#unwatch?.();
    this.#eagerNudge.stop();
  }

  readonly #scaleWorkers = (queue: string, newCount: number, reason: string): void => {
    const { events, log, hostId: host } = this.#options;
    const runner = this.#workers.get(queue);
    if (!runner || this.draining) return;
    const previousCount = runner.target;
    const direction = newCount > previousCount ? "up" : "down";
    runner.resize(newCount);
    log.info(`${previousCount} → ${count(newCount, "worker")}: ${reason}`, { queue, previousCount, newCount });
    events.publish({ type: "WorkersScaled", queue, host, previousCount, newCount, direction, reason });
  };

  readonly #publish = (event: EventInput): void => {
    if (event.type === "ScalingFailed") this.restart.onStartFailed(event.error);
    this.#options.events.publish(event);
  };

  #all(): (Runner | LocalFleet)[] {
    return [...this.#workers.values()];
  }

  async #addFleets(): Promise<void> {
    const { LocalFleet } = await import("./observed/local-fleet.ts");
    for (const { config, fleet } of this.draining ? [] : this.#options.catalogs.commanded) {
      const local = new LocalFleet(this.#options, {
        fleet,
        config: () => this.#inForce.get(config.name)?.config ?? config,
        headroom: () => this.#headroom(),
        publish: this.#publish,
      });
      this.#fleets.set(config.name, local);
      this.#workers.set(config.name, local);
    }
  }

  #add({ airlock }: DeclaredQueue, first: QueueInForce): Runner {
    const { store, clock, log, catalogs, isDormant, onNews } = this.#options;
    const { name } = first.config;
    const queue = () => this.#inForce.get(name) ?? first;
    const runner = new Runner({
      store,
      clock,
      log,
      airlock,
      crashSuspects: this.#crashSuspects,
      config: () => queue().config,
      surroundings: () => surroundingsOf(queue(), catalogs.cluster),
      code: () => catalogs.code,
      canRunElsewhere: (job, dataJson) => catalogs.canRunElsewhere(name, job, dataJson),
      isLastToRefuse: (job) => catalogs.isLastToRefuse(name, job).catch(() => false),
      refreshHosts: () => catalogs.refresh(),
      publish: this.#publish,
      isDormant: () => isDormant(name),
      onUnserved: onNews,
      headroom: () => this.#headroom(),
      onStarted: () => catalogs.catchUp(),
      onExited: () => this.#useHeadroom(),
    });
    this.#runners.set(name, runner);
    this.#workers.set(name, runner);
    return runner;
  }

  #watch(): void {
    const queueOf = new Map<string, string>();
    for (const [name, { config }] of this.#inForce) {
      for (const source of config.observe ? [] : config.sources) queueOf.set(source, name);
    }
    this.#unwatch?.();
    this.#unwatch = this.#options.store.jobs.watch([...queueOf.keys()], (change) => {
      const name = queueOf.get(change.source) ?? "";
      this.#runners.get(name)?.onChange(change);
      const isEager = this.#inForce.get(name)?.config.scaling.strategy === "eager";
      if (isEager && change.kind === "jobs") this.#eagerNudge.onJobs(name);
    });
  }

  /** Every slot is taken, and the queue may have more workers. */
  #isFull(queue: string): boolean {
    const [runner, inForce] = [this.#runners.get(queue), this.#inForce.get(queue)];
    return runner?.room === 0 && runner.target < (inForce?.config.workers.max ?? 0);
  }

  /** How many more workers may start. The plan may grant minimums beyond the limit. */
  #headroom(): number {
    if (this.#workerLimit === Infinity) return Infinity;
    const runners = this.#all();
    const granted = runners.reduce((sum, runner) => sum + runner.target, 0);
    return Math.max(this.#workerLimit, granted) - runners.reduce((sum, runner) => sum + runner.workerCount, 0);
  }

  /** A worker may have exited, so a queue that the limit held back may start one. */
  #useHeadroom(): void {
    if (this.#workerLimit === Infinity) return;
    for (const runner of this.#runners.values()) if (runner.target > 0) runner.resize(runner.target);
  }
}

function surroundingsOf({ options }: QueueInForce, catalog: Catalog): WorkerSurroundings {
  const summary = summaryOf(catalog);
  // Until some host has reported its handlers, a worker goes by its own.
  return { ...summary, options, jobNames: catalog.handlers ? summary.jobNames : [] };
}
