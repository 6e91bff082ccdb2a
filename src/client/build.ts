import type {
  EventList,
  EventSelection,
  JobSelection,
  OptionChanges,
  OverrideOptions,
  OverrideRequest,
  PageQuery,
  SpanQuery,
  StoredEvent,
  TimeInput,
} from "../model/api/requests.ts";
import type { BatchAdded, BatchView, JobView, KeyView, QueueView, RecurringView } from "../model/api/views.ts";
import type { AnyHandlers, DataAndOptions, HandlerOf, JobName, RequestFor } from "../model/enqueue/handler-types.ts";
import { MillraceError } from "../model/errors.ts";
import type { JobOptions, MemberOptions } from "../model/job.ts";
import { queueSettings } from "../model/settings.ts";
import { traceSend } from "../tracing/spans.ts";
import type { Backend, FollowQuery } from "./backend.ts";
import { replayEvents } from "./history.ts";
import type { BatchOptions, JobId, RecurringRequest, ResultOf, TransactionOption } from "./types.ts";
import { type WaitOptions, waitForJob } from "./wait.ts";

/**
 * What producers and operators can do, over HTTP or straight on the store. A refusal is a `MillraceError`.
 * Jobs belong to a source; elsewhere `queue` may be a group's name or one of its sources.
 */
export interface Client<Handlers = AnyHandlers> extends ReturnType<typeof buildClient<Handlers>> {}

export function buildClient<Handlers = AnyHandlers>(backend: Backend) {
  let isClosed = false;
  function unlessClosed(): Backend {
    if (isClosed) throw new MillraceError("usage", "the client is closed");
    return backend;
  }
  const call: Backend["call"] = async (at, request) => unlessClosed().call(at, request);
  const addJobs = (queue: string, body: unknown, tx: unknown) =>
    traceSend(queue, (trace) => call("POST /v1/queues/:queue/jobs", { queue, body, trace, tx }));
  const events = (query?: EventSelection & PageQuery & SpanQuery): Promise<EventList> =>
    call("GET /v1/events", { query });

  return {
    /**
     * Resolves to the job's id once the store has it.
     * @example const id = await client.enqueue("images", "resize", { url }, { delaySeconds: 60 });
     */
    async enqueue<Name extends JobName<Handlers>>(
      queue: string,
      name: Name,
      ...rest: DataAndOptions<Handlers, Name, JobOptions & TransactionOption>
    ): Promise<JobId<ResultOf<HandlerOf<Handlers, Name>>>> {
      const [data, given] = rest;
      const { tx, ...options } = checkPlaceOfTx(given, []);
      const [id] = (await addJobs(queue, { ...options, name, data }, tx)).ids;
      if (id === undefined) throw new MillraceError("failed", "the job was answered with no id");
      return id;
    },
    /** All or none. One id for each job. */
    async enqueueMany(
      queue: string,
      jobs: readonly RequestFor<Handlers, JobName<Handlers>, JobOptions>[],
      options?: TransactionOption,
    ): Promise<string[]> {
      if (!Array.isArray(jobs)) throw new MillraceError("invalid", "enqueueMany takes a list of jobs");
      const { tx, ...others } = checkPlaceOfTx(options, jobs);
      if (Object.keys(others).length > 0) throw new MillraceError("usage", "the only option of enqueueMany is { tx }");
      return (await addJobs(queue, jobs, tx)).ids;
    },
    /**
     * As `enqueueMany`, and the `onEnd` job runs once every one of them has ended, in whatever way.
     * @example const { id } = await client.enqueueBatch("imports", chunks, { onEnd: { name: "report", queue: "emails" } });
     */
    async enqueueBatch(
      queue: string,
      jobs: readonly RequestFor<Handlers, JobName<Handlers>, MemberOptions>[],
      options?: BatchOptions<Handlers>,
    ): Promise<BatchAdded> {
      if (!Array.isArray(jobs)) throw new MillraceError("invalid", "enqueueBatch takes a list of jobs");
      const { tx, ...others } = checkPlaceOfTx(options, jobs);
      const body = { ...others, jobs };
      return traceSend(queue, (trace) => call("POST /v1/queues/:queue/batches", { queue, body, trace, tx }));
    },
    /** Undefined for a batch that is unknown or no longer kept. An unknown queue rejects. */
    getBatch: (queue: string, id: string): Promise<BatchView | undefined> =>
      call("GET /v1/queues/:queue/batches/:id", { queue, id }).catch(unlessUnknownId),
    /** The oldest batches that have not ended. */
    openBatches: async (queue: string, query?: Pick<PageQuery, "limit">): Promise<BatchView[]> =>
      (await call("GET /v1/queues/:queue/batches", { queue, query })).batches,
    /** The keys with the most waiting and active jobs, most first. */
    busiestKeys: async (queue: string, query?: Pick<PageQuery, "limit">): Promise<KeyView[]> =>
      (await call("GET /v1/queues/:queue/keys", { queue, query })).keys,
    /** Undefined for a job that is unknown or no longer kept. An unknown queue rejects. */
    async getJob<Result = unknown>(queue: string, id: JobId<Result>): Promise<JobView<Result> | undefined> {
      const job = await call("GET /v1/queues/:queue/jobs/:id", { queue, id }).catch(unlessUnknownId);
      // The store holds JSON: only the handler's signature, which the id's type carries, says what a result is.
      return job as JobView<Result> | undefined;
    },
    /**
     * Resolves to what the handler returned, after JSON. Rejects with kind `failed` if the job fails, and `unavailable` at the time-out.
     * @example const { width } = await client.waitForResult("images", id, { timeoutSeconds: 30 });
     */
    async waitForResult<Result = unknown>(queue: string, id: JobId<Result>, options: WaitOptions = {}) {
      return (await waitForJob(unlessClosed(), queue, id, options)).result as Result;
    },
    /** A job's attempts with their errors and logs, and who retried or cancelled it. Rejects for an unknown job. */
    getAttempts: (queue: string, id: string) => call("GET /v1/queues/:queue/jobs/:id/attempts", { queue, id }),
    /** The jobs that have this id, in any queue. */
    findJobs: (id: string) => call("GET /v1/jobs/:id", { id }),
    listJobs: (queue: string, query?: JobSelection & PageQuery) => call("GET /v1/queues/:queue/jobs", { queue, query }),
    /** Makes a failed job wait again, with fresh tries. */
    async retryJob(queue: string, id: string) {
      await call("POST /v1/queues/:queue/jobs/:id/retry", { queue, id, once: true });
    },
    /** Removes a job that is not running. */
    async removeJob(queue: string, id: string) {
      await call("DELETE /v1/queues/:queue/jobs/:id", { queue, id, once: true });
    },
    /** Fails a job that has not finished; a running one is told through its signal. */
    async cancelJob(queue: string, id: string) {
      await call("POST /v1/queues/:queue/jobs/:id/cancel", { queue, id, once: true });
    },
    /** Runs a delayed job now, and resolves to it. Rejects with kind `conflict` if it waits for anything but its time. */
    promoteJob: (queue: string, id: string): Promise<JobView> =>
      call("POST /v1/queues/:queue/jobs/:id/promote", { queue, id, once: true }),
    /** Retries every failed job that matches. Resolves to how many. */
    retryJobs: async (queue: string, selection?: Omit<JobSelection, "state">) =>
      (await changeJobs(unlessClosed(), "retry", queue, selection)).count,
    /** Removes every job that matches: failed ones, unless `state` says otherwise. Resolves to how many. */
    removeJobs: async (queue: string, selection?: JobSelection) =>
      (await changeJobs(unlessClosed(), "remove", queue, selection)).count,

    /**
     * Makes a recurring job, or replaces the whole of the one with this id.
     * @example await client.setRecurring("digest-7", { cron: "0 9 * * 1", queue: "emails", name: "digest", data: 7 });
     */
    setRecurring: (id: string, entry: RecurringRequest<Handlers>): Promise<RecurringView> =>
      call("PUT /v1/recurring/:id", { id, body: entry }),
    /** Resolves to false if there was none. The jobs that it has added stay. */
    removeRecurring: async (id: string): Promise<boolean> => (await call("DELETE /v1/recurring/:id", { id })).removed,
    /** Undefined if there is none. */
    getRecurring: (id: string): Promise<RecurringView | undefined> =>
      call("GET /v1/recurring/:id", { id }).catch(unlessUnknownId),
    /** The config's recurring jobs and then those that were set, a page at a time. */
    listRecurring: (query?: { queue?: string } & PageQuery) => call("GET /v1/recurring", { query }),

    queues: async (): Promise<QueueView[]> => (await call("GET /v1/queues")).queues,
    queue: (queue: string) => call("GET /v1/queues/:queue", { queue }),
    /** A source's name pauses that source alone, and a group's name all of them. */
    pause: (queue: string) => call("POST /v1/queues/:queue/pause", { queue }),
    resume: (queue: string) => call("POST /v1/queues/:queue/resume", { queue }),
    /** The points of a queue's charts, oldest first: by default the last hour's. Time that none covers is a gap. */
    series: async (queue: string, query?: SpanQuery & { stepSeconds?: number }) =>
      (await call("GET /v1/queues/:queue/series", { queue, query })).points,
    /**
     * A queue's share on time and worker-hours, beside those of a fixed count: by default the last day's.
     * @example const { onTime, workerHours, fixedWorkerHours } = await client.summary("emails", { since: "30d" });
     */
    summary: (queue: string, query?: SpanQuery) => call("GET /v1/queues/:queue/summary", { queue, query }),
    /** The breaches of one queue or of all, newest first, a page at a time. */
    breaches: (query?: { queue?: string } & SpanQuery & PageQuery) => call("GET /v1/breaches", { query }),

    /** Replaces the queue's override as a whole. */
    override: (queue: string, request: OverrideRequest) =>
      call("PUT /v1/queues/:queue/override", { queue, body: request }),
    /**
     * Replaces the override's floor. Its maximum, if it has one, stays.
     * @example await client.overrideMinWorkers("emails", 20, { ttlSeconds: 3600, reason: "campaign" });
     */
    overrideMinWorkers: (queue: string, minWorkers: number, options?: OverrideOptions) =>
      call("PATCH /v1/queues/:queue/override", { queue, body: { ...options, minWorkers } }),
    /** As `overrideMinWorkers`, with the floor as a percentage of the queue's maximum. */
    scaleToCapacity: (queue: string, percent: number, options?: OverrideOptions) =>
      call("PATCH /v1/queues/:queue/override", { queue, body: { ...options, capacityPercent: percent } }),
    resetToNormal: (queue: string, options?: { reason?: string }) =>
      call("DELETE /v1/queues/:queue/override", { queue, query: options }),

    getSettings: (queue: string) => call("GET /v1/queues/:queue/settings", { queue }),
    async replaceSettings(queue: string, text: string, options?: { etag?: string }) {
      if (typeof text !== "string") throw new MillraceError("invalid", "replaceSettings takes INI text");
      return call("PUT /v1/queues/:queue/settings", { queue, body: text, etag: options?.etag });
    },
    /** @example await client.setOptions("emails", { min_workers: 2, regions: ["eu", "us"], old_key: null }); */
    setOptions: (queue: string, changes: OptionChanges, options?: { etag?: string }) =>
      call("PATCH /v1/queues/:queue/settings", { queue, body: changes, etag: options?.etag }),
    /** Rejects when the key is missing and no default was given. */
    async getOption(queue: string, key: string, fallback?: string) {
      const { options } = await call("GET /v1/queues/:queue/settings", { queue });
      return queueSettings(options).getOption(key, fallback);
    },

    events,
    /** Events from now on, or from after the one with that id, until the signal aborts or the client is closed. */
    async *followEvents(query: FollowQuery = {}): AsyncIterable<StoredEvent> {
      yield* unlessClosed().followEvents(query);
    },
    /** Hands a listener what history holds, oldest first, and waits for each call. Resolves to how many there were. */
    replayEvents: (query: EventSelection & { since?: TimeInput }, listener: (event: StoredEvent) => unknown) =>
      replayEvents({ events }, query, listener),

    clusterMetrics: () => call("GET /v1/cluster"),
    /** Asks every host to replace its workers, each after its running jobs, so that they load the handlers anew. */
    restart: () => call("POST /v1/cluster/restart", { once: true }),
    async close() {
      isClosed = true;
      await backend.close();
    },
  };
}

/** A transaction in the wrong place must not be passed over, or the jobs would be added outside it. */
function checkPlaceOfTx<Options extends TransactionOption>(
  options: Options | undefined,
  jobs: readonly unknown[],
): Partial<Options> {
  const isTransaction = typeof options === "function" || typeof Object(options).query === "function";
  if (!isTransaction && jobs.every((job) => Object(job).tx === undefined)) return options ?? {};
  throw new MillraceError("usage", "a transaction goes in the call's options, as { tx }", { field: "tx" });
}

function unlessUnknownId(error: unknown): undefined {
  if (error instanceof MillraceError && error.kind === "not-found" && error.field === "id") return undefined;
  throw error;
}

/** The whole reply to a change in bulk, which also says how many jobs were skipped. */
export function changeJobs(backend: Backend, action: "retry" | "remove", queue: string, selection: JobSelection = {}) {
  return backend.call(`POST /v1/queues/:queue/jobs/${action}`, { queue, body: selection, once: true, slow: true });
}
