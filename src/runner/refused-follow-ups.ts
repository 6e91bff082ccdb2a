import { type CatalogSummary, isOwnSchemaFinal, toNewJob } from "../model/enqueue/new-job.ts";
import type { PlainError } from "../model/errors.ts";
import type { CatalogRefusal } from "../model/thread.ts";
import type { ClaimedJob, Outcome } from "../store/ports.ts";
import { failureOf, type QueueContext } from "./attempt.ts";
import { type OtherHosts, UNKNOWN_NAME_MINUTES } from "./unknown-jobs.ts";

/** Time for the workers to hear of the new catalog. */
const CATCH_UP_MS = 500;
const MAX_CATALOGS = 50;

interface RefusedFollowUpsOptions extends QueueContext, Pick<OtherHosts, "canRunElsewhere" | "refreshHosts"> {
  /** The cluster's catalog, as this host knows it now. */
  surroundings(): CatalogSummary;
  tellWorkers(): void;
}

/**
 * Decides what becomes of a job that asked for a follow-up whose queue, name or data its worker did not know. That is the
 * handler's mistake, and final, unless a host that knows the follow-up has just come or gone, as during a deploy.
 */
export class RefusedFollowUps {
  readonly #options: RefusedFollowUpsOptions;
  /** The catalogs that the workers have been given, oldest first, each with when the next took its place. */
  #catalogs: { catalog: CatalogSummary; untilMs: number }[] = [];

  constructor(options: RefusedFollowUpsOptions) {
    this.#options = options;
  }

  noteCatalog(catalog: CatalogSummary): void {
    const last = this.#catalogs.at(-1);
    if (last) last.untilMs = this.#options.clock.elapsedMs();
    this.#catalogs = [...this.#recent(), { catalog, untilMs: Number.POSITIVE_INFINITY }].slice(-MAX_CATALOGS);
  }

  async decide(job: ClaimedJob, error: PlainError, refusal: CatalogRefusal): Promise<Outcome> {
    const { refreshHosts, surroundings, tellWorkers, canRunElsewhere, config } = this.#options;
    await refreshHosts();
    if (accepts(surroundings(), refusal)) {
      // The worker's catalog was out of date, which is not the job's fault.
      tellWorkers();
      return { kind: "deferred", delayMs: CATCH_UP_MS, holdQueue: false };
    }
    const mayComeRight =
      this.#recent().some(({ catalog }) => accepts(catalog, refusal)) ||
      (refusal.dataJson !== undefined && canRunElsewhere(refusal.name, refusal.dataJson));
    return mayComeRight ? failureOf(job, error, config()) : { kind: "failed", error };
  }

  #recent() {
    const sinceMs = this.#options.clock.elapsedMs() - UNKNOWN_NAME_MINUTES * 60_000;
    return this.#catalogs.filter(({ untilMs }) => untilMs > sinceMs);
  }
}

/** Whether a worker that has this catalog is sure not to make the refusal again. */
function accepts(catalog: CatalogSummary, { source, name, dataJson }: CatalogRefusal): boolean {
  try {
    toNewJob(catalog, source, { name });
  } catch {
    return false;
  }
  return dataJson === undefined || !isOwnSchemaFinal(catalog, source, name);
}
