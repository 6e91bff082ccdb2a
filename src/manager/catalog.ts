import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { handlerOf, mergeCatalogs, runsQueue, versionOf } from "../cluster/catalogs.ts";
import type { Membership } from "../cluster/membership.ts";
import type { HostCatalog } from "../cluster/report.ts";
import { catalogOf } from "../config/catalog.ts";
import { type DeclaredQueue, declareQueue } from "../config/queues.ts";
import { acceptsData } from "../control/jobs/data.ts";
import { messageOf } from "../model/errors.ts";
import type { HandlerInfo } from "../model/job.ts";
import { runsOnHosts } from "../model/observed.ts";
import type { Catalog } from "../model/status.ts";
import type { HandlerList, WorkerCode } from "../model/thread.ts";
import { Documents } from "../store/documents.ts";
import type { ClaimedJob } from "../store/ports.ts";
import { matchesAny } from "../util/pattern.ts";
import { CodePath } from "./code-path.ts";
import type { HostContext } from "./context.ts";
import { tryHandlers } from "./try-handlers.ts";

/** How long the store remembers which schemas have refused a job. */
const REFUSALS_TTL_MS = 3_600_000;

interface CatalogsOptions extends Pick<HostContext, "config" | "store" | "clock" | "log"> {
  membership: Pick<Membership, "otherCatalogs" | "refresh">;
  /** The handlers' module. A host that is given none runs no worker. */
  handlers: string | undefined;
  /** Run workers for these queues only. */
  only: readonly string[] | undefined;
}

/** This host's catalog, and the cluster's, which adds what the other hosts have so that a deploy's additions work at once. */
export class Catalogs {
  /** A new object whenever anything in it changes. */
  own: HostCatalog;
  /** This host's queues, from the config or discovered. */
  readonly queues: Map<string, DeclaredQueue>;
  /** A restart has loaded new code, and some workers still have the code from before. */
  isReplacing = false;
  readonly #options: CatalogsOptions;
  readonly #codePath: CodePath | undefined;
  readonly #middlewarePath: CodePath | undefined;
  /** The handlers as they last loaded, and those before, which workers still have until they are replaced. */
  #loaded: { code: WorkerCode; list: HandlerList; before?: HandlerList } | undefined;
  #loading: Promise<unknown> = Promise.resolve();
  #refreshing: Promise<void> | undefined;
  #merged: { own: HostCatalog; others: readonly HostCatalog[]; catalog: Catalog } | undefined;
  #isClosed = false;
  #discoveredAtMs = Number.NEGATIVE_INFINITY;

  constructor(options: CatalogsOptions) {
    const { config, handlers } = options;
    this.#options = options;
    this.#codePath = handlers === undefined ? undefined : new CodePath(handlers, config.file);
    this.#middlewarePath = config.middleware === undefined ? undefined : new CodePath(config.middleware, config.file);
    this.queues = new Map(config.queues.map((queue) => [queue.config.name, queue]));
    this.own = this.#describe();
  }

  /** The same object while nothing changes. */
  get cluster(): Catalog {
    const { own } = this;
    const others = this.#options.membership.otherCatalogs();
    if (this.#merged?.own !== own || this.#merged.others !== others) {
      const catalogs = others.map(({ catalog }) => catalog);
      this.#merged = { own, others, catalog: mergeCatalogs(own.catalog, catalogs) };
    }
    return this.#merged.catalog;
  }

  /** The queues that this host keeps a runner for. */
  get runnable(): DeclaredQueue[] {
    return this.#codePath ? this.#runs().filter(({ config }) => !config.observe) : [];
  }

  /** The queues whose `command` fleet this host runs a share of. */
  get commanded(): DeclaredQueue[] {
    return this.#runs().filter(({ config }) => config.observe);
  }

  get hasNeverLoaded(): boolean {
    return this.#codePath !== undefined && this.#loaded === undefined;
  }

  /** What a new worker loads: the release that the catalog describes, for as long as that is on disk. */
  get code(): WorkerCode {
    if (this.#loaded && existsSync(this.#loaded.code.handlers)) return this.#loaded.code;
    return { handlers: this.#codePath?.find() ?? "", middleware: this.#middlewarePath?.find() };
  }

  /**
   * Asks a thread what the module on disk exports now, and tries its `setup` for each of `setupQueues`. If all that works,
   * new workers get this code. Otherwise nothing changes, and it resolves to the error.
   */
  load(setupQueues: string[] = []): Promise<string | undefined> {
    // One at a time, and never shared: a load that is under way may have read the files before they changed.
    const loading = this.#loading.then(() => this.#load(setupQueues));
    this.#loading = loading;
    return loading;
  }

  /** Call it when a worker has started. If that one's code is not what the catalog describes, the catalog follows. */
  catchUp(): void {
    this.#loading = this.#loading.then(() =>
      this.code.handlers === this.#loaded?.code.handlers ? undefined : this.#load([]),
    );
  }

  /** Reads the other hosts' catalogs again. Callers share one read, and the loop reports a store that is down. */
  refresh(): Promise<void> {
    const done = () => {
      this.#refreshing = undefined;
    };
    this.#refreshing ??= this.#options.membership.refresh().then(done, done);
    return this.#refreshing;
  }

  /** Waits for the thread that is loading the handlers, if one is, and tries no further `setup`. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#loading;
  }

  /** Adds the queues that other libraries have made in the store, as `discover` asks. One that is found stays. */
  async discover(): Promise<void> {
    const { config, store, clock, log } = this.#options;
    const { discover } = config;
    if (!discover || clock.elapsedMs() - this.#discoveredAtMs < discover.intervalSeconds * 1000) return;
    const found = (await store.jobs.discover?.()) ?? [];
    this.#discoveredAtMs = clock.elapsedMs();
    const taken = new Set([...this.queues.values()].flatMap((queue) => [queue.config.name, ...queue.config.sources]));
    const before = this.queues.size;
    for (const name of found) {
      if (taken.has(name) || !matchesAny(name, discover.include) || matchesAny(name, discover.exclude)) continue;
      const template = typeof discover.queue === "string" ? discover.queue : { ...discover.queue, sources: [name] };
      this.queues.set(name, declareQueue(name, template, config));
      log.info("discovered", { queue: name });
    }
    if (this.queues.size > before) this.own = this.#describe();
  }

  /** Whether other code than the worker's has a handler for this job, and takes its data if that is given. */
  canRunElsewhere(queue: string, name: string, dataJson?: string): boolean {
    return this.#otherHandlers(queue, name, dataJson).length > 0;
  }

  /**
   * JSON Schema cannot show a `refine`, so two hosts may each believe that the other takes a job which both refuse. Each
   * therefore notes its refusal in the store. This is true once every schema that seems to take the job has refused it.
   */
  async isLastToRefuse(queue: string, { source, id, enqueuedAtMs, name, dataJson }: ClaimedJob): Promise<boolean> {
    const own = handlerOf(this.own.catalog, name);
    // While workers are being replaced, it is not known which of this host's two schemas refused.
    if (!own || this.isReplacing || !acceptsData(own, dataJson)) return false;
    const refusals = new Documents<string[]>(this.#options.store.control, "refused");
    const key = `${source}/${id}@${enqueuedAtMs}`;
    const withOwn = (digests: string[] = []) => [...new Set([...digests, digestOf(own)])];
    const { after } = await refusals.update(key, withOwn, { ttlMs: REFUSALS_TTL_MS });
    const isLast = this.#otherHandlers(queue, name, dataJson).every((other) => after?.includes(digestOf(other)));
    // A retry by hand begins afresh.
    if (isLast) await refusals.delete(key);
    return isLast;
  }

  #runs(): DeclaredQueue[] {
    return this.own.runs.flatMap((name) => this.queues.get(name) ?? []);
  }

  /** While this host's workers are being replaced, its own new code counts too. */
  #otherHandlers(queue: string, name: string, dataJson: string | undefined): HandlerInfo[] {
    const others = this.#options.membership.otherCatalogs().filter((host) => runsQueue(host, queue));
    const before = this.isReplacing ? this.#loaded?.before : undefined;
    const handlers = [...others, ...(before ? [this.own] : [])].flatMap(
      ({ catalog }) => handlerOf(catalog, name) ?? [],
    );
    if (dataJson === undefined) return handlers;
    const refusedBy = versionOf(handlerOf(before ?? this.own.catalog, name));
    return handlers.filter((handler) => versionOf(handler) !== refusedBy && acceptsData(handler, dataJson));
  }

  async #load(setupQueues: string[]): Promise<string | undefined> {
    const { clock, log } = this.#options;
    if (!this.#codePath) return undefined;
    try {
      const code = { handlers: this.#codePath.findCurrent(), middleware: this.#middlewarePath?.findCurrent() };
      const queues = this.runnable.map(({ config }) => config);
      const list = await tryHandlers(code, queues, clock, ({ name }) => !this.#isClosed && setupQueues.includes(name));
      this.#loaded = { code, list, before: this.#loaded?.list };
      this.own = this.#describe();
      return undefined;
    } catch (error) {
      log.error(`${this.#codePath.find()}: ${messageOf(error)}`);
      return messageOf(error);
    }
  }

  #describe(): HostCatalog {
    const { config, only } = this.#options;
    const queues = [...this.queues.values()];
    const runs = queues.filter((queue) => runsOnHosts(queue.config)).map((queue) => queue.config.name);
    return {
      catalog: catalogOf(config, queues, this.#loaded?.list),
      runs: runs.filter((name) => only?.includes(name) ?? true),
    };
  }
}

function digestOf(handler: HandlerInfo): string {
  return createHash("sha256")
    .update(`${versionOf(handler)}`)
    .digest("base64");
}
