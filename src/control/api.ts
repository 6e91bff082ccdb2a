// Everything that a producer or an operator can do, as one table. It works over the store alone, so none of it needs a
// running manager. routes/ serves the table over HTTP and describes it in /openapi.json, and a client on the store calls
// it directly. Input is parsed with schemas.ts, and is trusted from there on. A change is written to the store and
// recorded in the history, and the managers find it in their next cycle. jobs/ and recurring/ hold the operations on jobs
// and on recurring jobs, and the files here those on queues and the cluster.
import { z } from "zod";
import type { Access } from "../config/schema/server.ts";
import { MAX_SETTINGS_BYTES } from "../config/settings/ini.ts";
import { queryEvents } from "../events/history.ts";
import { readTraffic } from "../events/traffic.ts";
import { breachList, queueSummary } from "../model/api/past-views.ts";
import { SEPARATE_JOBS } from "../model/api/requests.ts";
import { clusterView, series, trafficList } from "../model/api/status-views.ts";
import * as views from "../model/api/views.ts";
import type { TraceContext } from "../model/enqueue/trace-context.ts";
import type { Actor } from "../model/events.ts";
import { MAX_REQUEST_BYTES } from "../model/limits.ts";
import type { Context } from "./context.ts";
import { readRestart } from "./hosts.ts";
import { getBatch, openBatches } from "./jobs/batches.ts";
import { addBatch, addJobs, addSeparateJobs, destinationOf } from "./jobs/enqueue.ts";
import { changeJob, changeJobs, findJobs, getAttempts, getJob, listJobs, promoteJob } from "./jobs/jobs.ts";
import { busiestKeys } from "./jobs/keys.ts";
import { requestRestart, setPaused } from "./operations.ts";
import { resetOverride, setOverride } from "./overrides.ts";
import { getSeries, getSummary, listBreaches } from "./past.ts";
import {
  getRecurring,
  listRecurring,
  recurringInputSchema,
  removeRecurring,
  setRecurring,
} from "./recurring/entries.ts";
import * as schemas from "./schemas.ts";
import { editSettings, getSettings } from "./settings.ts";
import { epochMsOf } from "./time.ts";
import { viewCluster, viewQueue, viewQueues } from "./views.ts";

/** What an endpoint is given, once its caller and input have been checked. */
export interface Input<Query, Body> {
  actor: Actor;
  /** The `:queue` and the `:id` of the address. */
  queue: string;
  id: string;
  query: Query;
  body: Body;
  /** As the header `If-Match`. */
  etag?: string;
  /** As the headers `traceparent` and `tracestate`. */
  trace?: TraceContext;
  /** The caller's open transaction, unchecked. Only a client in this process can have one. */
  tx?: unknown;
}

export interface Endpoint<Query = unknown, Body = unknown, Reply = unknown> {
  /** Its id in /openapi.json. */
  name: string;
  summary: string;
  /** The access that the caller's token must have. */
  need: Access | "open";
  /** By name: what each request header means. */
  headers?: Record<string, string>;
  query?: z.ZodType<Query>;
  /** A body that is a string travels as plain text, and any other as JSON. */
  body?: z.ZodType<Body>;
  /** Checks the body in place of its schema. */
  parseBody?(value: unknown): Body | Promise<Body>;
  maxBodyBytes?: number;
  /** It may take any time to answer. */
  slow?: boolean;
  /** 200 unless given. */
  status?: 202;
  /** A JSON reply's schema, or the media type of another kind of reply. */
  reply: z.ZodType | string;
  /** The reply for a caller over HTTP that does not ask for JSON. */
  asText?(reply: NoInfer<Reply>): string;
  run(context: Context, input: Input<Query, Body>): Promise<Reply>;
  /** Runs in place of `run`, with the list unchecked, when the caller prefers `SEPARATE_JOBS`. */
  runSeparately?(context: Context, queue: string, list: unknown[]): Promise<object>;
}

/** Types `run` from the schemas, and checks that what it returns fits `reply`. */
function endpoint<Query, Body, Shown, Reply extends Shown>(
  definition: Endpoint<Query, Body, Reply> & { reply: z.ZodType<Shown> },
): Endpoint<Query, Body, Reply> {
  return definition;
}

function changingOneJob(action: "retry" | "remove" | "cancel", summary: string) {
  return endpoint({
    name: `${action}Job`,
    summary,
    need: "full",
    query: schemas.idQuery,
    reply: views.jobsChanged,
    run: (context, { queue, id, actor }) => changeJob(context, action, queue, id, actor),
  });
}

function changingJobs(action: "retry" | "remove", summary: string) {
  return endpoint({
    name: `${action}Jobs`,
    summary,
    need: "full",
    // A filter put in the query by mistake must not be ignored: the request would then mean every job.
    query: z.strictObject({}),
    body: action === "retry" ? schemas.retrySchema : schemas.removeSchema,
    slow: true,
    reply: views.jobsChanged,
    run: (context, { queue, body, actor }) => changeJobs(context, action, queue, body, actor),
  });
}

function pausing(name: "pause" | "resume", summary: string) {
  return endpoint({
    name,
    summary,
    need: "full",
    reply: views.queueChange,
    run: (context, { queue, actor }) => setPaused(context, queue, name === "pause", actor),
  });
}

function overriding(how: "replace" | "amend", summary: string) {
  return endpoint({
    name: `${how}Override`,
    summary,
    need: "full",
    body: schemas.overrideSchema,
    reply: views.queueChange,
    run: (context, { queue, body, actor }) => setOverride(context, how, queue, body, actor),
  });
}

const ADDING = {
  need: "enqueue",
  headers: { traceparent: "Goes into the `meta` of each job that has none there, with any `tracestate`." },
  maxBodyBytes: MAX_REQUEST_BYTES,
  status: 202,
} as const;

const SETTINGS_EDIT = {
  need: "full",
  headers: { "If-Match": "The ETag that was read. The edit is refused with 412 if the text has changed since." },
  // Room for UTF-16 and for JSON's escapes; the text itself is held to its limit when it is parsed.
  maxBodyBytes: 4 * MAX_SETTINGS_BYTES,
  reply: views.settingsView,
} as const;

export const API = {
  "POST /v1/queues/:queue/jobs": endpoint({
    ...ADDING,
    name: "enqueue",
    summary: "Add a job, or a list of jobs: all or none",
    headers: {
      ...ADDING.headers,
      Prefer: `With \`${SEPARATE_JOBS}\`, the jobs of a list that pass are added, \`skipped\` names the others, and \`traceparent\` is ignored.`,
    },
    body: schemas.jobsSchema,
    parseBody: schemas.parseJobs,
    reply: views.jobsAdded,
    run: async (context, { queue, body, trace, tx }) => addJobs(await destinationOf(context, tx), queue, body, trace),
    runSeparately: async (context, queue, list) =>
      addSeparateJobs(await destinationOf(context), queue, await schemas.parseSeparateJobs(list)),
  }),
  "GET /v1/queues/:queue/jobs": endpoint({
    name: "listJobs",
    summary: "List jobs, a page at a time",
    need: "read",
    query: schemas.listSchema,
    reply: views.jobList,
    run: (context, { queue, query }) => listJobs(context, queue, query),
  }),
  "POST /v1/queues/:queue/jobs/retry": changingJobs("retry", "Retry every failed job that matches"),
  "POST /v1/queues/:queue/jobs/remove": changingJobs(
    "remove",
    "Remove every job that matches: failed ones, unless state says otherwise",
  ),
  "GET /v1/queues/:queue/jobs/:id": endpoint({
    name: "getJob",
    summary: "Show a job",
    need: "read",
    query: schemas.idQuery,
    reply: views.jobView,
    run: (context, { queue, id }) => getJob(context, queue, id),
  }),
  "GET /v1/queues/:queue/jobs/:id/attempts": endpoint({
    name: "getAttempts",
    summary: "A job's attempts with their errors and logs, and who retried or cancelled it",
    need: "read",
    query: schemas.idQuery,
    reply: views.attemptList,
    run: (context, { queue, id }) => getAttempts(context, queue, id),
  }),
  "GET /v1/jobs/:id": endpoint({
    name: "findJobs",
    summary: "Find a job by its id, in any queue",
    need: "read",
    query: schemas.idQuery,
    reply: views.jobsFound,
    run: (context, { id }) => findJobs(context, id),
  }),
  "POST /v1/queues/:queue/jobs/:id/retry": changingOneJob("retry", "Make a failed job wait again, with fresh tries"),
  "POST /v1/queues/:queue/jobs/:id/cancel": changingOneJob(
    "cancel",
    "Fail a job that has not finished; a running one is told through its signal",
  ),
  "DELETE /v1/queues/:queue/jobs/:id": changingOneJob("remove", "Remove a job that is not running"),
  "POST /v1/queues/:queue/jobs/:id/promote": endpoint({
    name: "promoteJob",
    summary: "Run a delayed job now",
    need: "full",
    query: schemas.idQuery,
    reply: views.jobView,
    run: (context, { queue, id, actor }) => promoteJob(context, queue, id, actor),
  }),

  "POST /v1/queues/:queue/batches": endpoint({
    ...ADDING,
    name: "enqueueBatch",
    summary: "Add jobs as a batch, with a job that runs once they have all ended: all or none",
    body: schemas.batchSchema,
    parseBody: schemas.parseBatch,
    reply: views.batchAdded,
    run: async (context, { queue, body, trace, tx }) => addBatch(await destinationOf(context, tx), queue, body, trace),
  }),
  "GET /v1/queues/:queue/batches": endpoint({
    name: "openBatches",
    summary: "The oldest batches that have not ended",
    need: "read",
    query: schemas.limitSchema,
    reply: views.batchList,
    run: async (context, { queue, query }) => ({ batches: await openBatches(context, queue, query.limit) }),
  }),
  "GET /v1/queues/:queue/batches/:id": endpoint({
    name: "getBatch",
    summary: "A batch's counts",
    need: "read",
    query: schemas.idQuery,
    reply: views.batchView,
    run: (context, { queue, id }) => getBatch(context, queue, id),
  }),
  "GET /v1/queues/:queue/keys": endpoint({
    name: "busiestKeys",
    summary: "The keys with the most waiting and active jobs",
    need: "read",
    query: schemas.limitSchema,
    reply: views.keyList,
    run: async (context, { queue, query }) => ({ keys: await busiestKeys(context, queue, query.limit) }),
  }),

  "GET /v1/recurring": endpoint({
    name: "listRecurring",
    summary: "List the recurring jobs, the config's first, a page at a time",
    need: "read",
    query: schemas.recurringListSchema,
    reply: z.object({ recurring: z.array(views.recurringView), nextCursor: views.nextCursor }),
    run: (context, { query }) => listRecurring(context, query),
  }),
  "GET /v1/recurring/:id": endpoint({
    name: "getRecurring",
    summary: "Show a recurring job",
    need: "read",
    query: schemas.idQuery,
    reply: views.recurringView,
    run: (context, { id }) => getRecurring(context, id),
  }),
  "PUT /v1/recurring/:id": endpoint({
    name: "setRecurring",
    summary: "Make a recurring job, or replace the one of this id",
    need: "full",
    query: schemas.idQuery,
    body: recurringInputSchema,
    reply: views.recurringView,
    // Not in the audit trail, where an application's many entries would push out what operators did.
    async run(context, { id, body, actor }) {
      const entry = await setRecurring(context, id, body);
      context.log.info(`${actor.who} set a recurring job`, { queue: entry.queue, recurring: id, ...actor });
      return entry;
    },
  }),
  "DELETE /v1/recurring/:id": endpoint({
    name: "removeRecurring",
    summary: "Remove a recurring job; the jobs that it has added stay",
    need: "full",
    query: schemas.idQuery,
    reply: z.object({ removed: z.boolean().describe("False if there was none.") }),
    async run(context, { id, actor }) {
      const removed = await removeRecurring(context, id);
      if (removed) context.log.info(`${actor.who} removed a recurring job`, { recurring: id, ...actor });
      return { removed };
    },
  }),

  "GET /v1/queues": endpoint({
    name: "listQueues",
    summary: "Show every queue",
    need: "read",
    reply: views.queueList,
    run: viewQueues,
  }),
  "GET /v1/queues/:queue": endpoint({
    name: "getQueue",
    summary: "Show a queue, a group or one of its sources",
    need: "read",
    reply: views.queueView,
    run: (context, { queue }) => viewQueue(context, queue),
  }),
  "GET /v1/queues/:queue/series": endpoint({
    name: "getSeries",
    summary: "The points of a queue's charts",
    need: "read",
    query: schemas.seriesSchema,
    reply: series,
    run: (context, { queue, query }) => getSeries(context, queue, query),
  }),
  "GET /v1/queues/:queue/summary": endpoint({
    name: "getSummary",
    summary: "A queue's share on time and worker-hours over a span, beside those of a fixed count",
    need: "read",
    query: schemas.spanSchema,
    reply: queueSummary,
    run: (context, { queue, query }) => getSummary(context, queue, query),
  }),
  "GET /v1/queues/:queue/traffic": endpoint({
    name: "getTraffic",
    summary: "Arrivals and job times of another system's queue, a page at a time",
    need: "read",
    query: schemas.trafficSchema,
    reply: trafficList,
    async run({ store, catalog }, { queue, query: { since, until, cursor } }) {
      const { name } = (await catalog.resolve(queue)).definition.config;
      const [sinceMs, untilMs] = [epochMsOf(since, store.nowMs()), epochMsOf(until, store.nowMs())];
      return readTraffic(store.control, name, { sinceMs, untilMs, cursor });
    },
  }),
  "POST /v1/queues/:queue/pause": pausing("pause", "Start no more jobs; running ones finish"),
  "POST /v1/queues/:queue/resume": pausing("resume", "Start jobs again"),
  "PUT /v1/queues/:queue/override": overriding("replace", "Set the override, in place of any earlier one"),
  "PATCH /v1/queues/:queue/override": overriding("amend", "Set the override's floor or maximum, and keep the other"),
  "DELETE /v1/queues/:queue/override": endpoint({
    name: "resetOverride",
    summary: "Reset to normal",
    need: "full",
    query: schemas.resetSchema,
    reply: views.queueChange,
    run: (context, { queue, query, actor }) => resetOverride(context, queue, query.reason, actor),
  }),

  "GET /v1/queues/:queue/settings": endpoint({
    name: "getSettings",
    summary: "The queue's settings as INI text, with an ETag; as JSON if Accept asks for it",
    need: "read",
    reply: views.settingsView,
    run: (context, { queue }) => getSettings(context, queue),
    asText: (settings) => settings.text,
  }),
  "PUT /v1/queues/:queue/settings": endpoint({
    ...SETTINGS_EDIT,
    name: "replaceSettings",
    summary: "Replace the INI text",
    body: z.string(),
    run: (context, { queue, body, etag, actor }) => editSettings(context, queue, body, etag, actor),
  }),
  "PATCH /v1/queues/:queue/settings": endpoint({
    ...SETTINGS_EDIT,
    name: "setOptions",
    summary: "Change some keys; null removes one",
    body: schemas.optionChangesSchema,
    parseBody: schemas.parseOptionChanges,
    run: (context, { queue, body, etag, actor }) => editSettings(context, queue, body, etag, actor),
  }),

  "GET /v1/events": endpoint({
    name: "listEvents",
    summary: "History, newest first, a page at a time",
    need: "read",
    query: schemas.eventsSchema,
    reply: views.eventList,
    run({ store, catalog }, { query }) {
      const [since, until] = [epochMsOf(query.since, store.nowMs()), epochMsOf(query.until, store.nowMs())];
      return queryEvents(store, { ...query, since, until, sources: catalog.sourcesOf(query.queue) });
    },
  }),
  "GET /v1/breaches": endpoint({
    name: "listBreaches",
    summary: "Each breach of a wait target, newest first, a page at a time",
    need: "read",
    query: schemas.breachesSchema,
    reply: breachList,
    run: (context, { query }) => listBreaches(context, query),
  }),
  "GET /v1/cluster": endpoint({
    name: "getCluster",
    summary: "The hosts, and how many are wanted",
    need: "read",
    reply: clusterView,
    run: viewCluster,
  }),
  "POST /v1/cluster/restart": endpoint({
    name: "restart",
    summary: "Replace every host's workers, each after its running jobs",
    need: "full",
    status: 202,
    reply: views.restartRequest,
    run: (context, { actor }) => requestRestart(context, actor),
  }),
  "GET /v1/cluster/restart": endpoint({
    name: "getRestart",
    summary: "How far the latest restart has come",
    need: "read",
    reply: z.object({ restart: views.restartProgress.nullable().describe("Null if none was ever asked for.") }),
    run: async ({ state }) => ({ restart: (await readRestart(state)) ?? null }),
  }),
};

export type Address = keyof typeof API;
export type Replies = { [At in Address]: Awaited<ReturnType<(typeof API)[At]["run"]>> };

/** Throws `invalid` for a body that the endpoint does not take. */
export function checkBody({ body, parseBody }: Pick<Endpoint, "body" | "parseBody">, value: unknown): unknown {
  return parseBody ? parseBody(value) : body && schemas.parseInput(body, value);
}
