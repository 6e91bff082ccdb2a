import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import type { Address, Replies } from "../control/api.ts";
import {
  checkQueueName,
  isJobId,
  noSuchBatch,
  noSuchJob,
  notAnOptionValue,
  requestTooLarge,
} from "../model/api/requests.ts";
import { MillraceError } from "../model/errors.ts";
import type { JobOptions } from "../model/job.ts";
import { toExactJson, toJson } from "../model/json/json.ts";
import { MAX_REQUEST_BYTES } from "../model/limits.ts";
import { systemClock } from "../util/clock.ts";
import type { ApiRequest, Backend } from "./backend.ts";
import { followOverHttp } from "./follow.ts";
import { shareEnqueues } from "./shared-enqueues.ts";
import { type Call, forWire, type HttpOptions, Transport } from "./transport.ts";

export function httpBackend(options: HttpOptions): Backend {
  const http = new Transport(options);
  const enqueue = shareEnqueues(http);
  return {
    clock: systemClock,
    closed: http.closed,
    async call<At extends Address>(at: At, request: ApiRequest = {}) {
      const call = callOf(at, request);
      // A trace travels as a header, which is for the whole request.
      const mayShare = at === "POST /v1/queues/:queue/jobs" && !Array.isArray(request.body) && !request.trace;
      return mayShare ? (enqueue(call) as Promise<Replies[At]>) : http.json<Replies[At]>(call);
    },
    followEvents: (query) => followOverHttp(http, query),
    close: async () => http.close(),
  };
}

function callOf(at: Address, { queue = "", id = "", etag, trace, tx, ...request }: ApiRequest): Call {
  if (tx !== undefined) {
    const message = "tx cannot be sent over HTTP; use createClient({ store }) on the Postgres store";
    throw new MillraceError("usage", message, { field: "tx" });
  }
  const [method, pattern = ""] = at.split(" ");
  if (pattern.includes(":id") && !isJobId(id)) throw impossibleId(pattern, queue, id);
  if (pattern.includes(":queue")) checkQueueName(queue);
  // URLs drop `.` and `..` from a path however they are written, and proxies decode `%2F`, so odd ids go in the query.
  const isOddId = /[^\w-]/.test(id);
  const headers: Record<string, string> = { ...trace };
  if (etag !== undefined) headers["If-Match"] = etag;
  if (at === "PUT /v1/queues/:queue/settings") headers["Content-Type"] = "text/plain; charset=utf-8";
  return {
    ...request,
    method,
    path: pattern.replace(":id", isOddId ? "-" : id).replace(":queue", queue),
    query: isOddId ? { id } : request.query,
    body: encodeBody(at, request.body),
    headers,
    // A batch that came twice would be two, and the second, whose members are all known, would end at once.
    once: request.once || etag !== undefined || at === "POST /v1/queues/:queue/batches",
  };
}

/** What the server would answer to an id that a URL cannot carry. */
function impossibleId(pattern: string, queue: string, id: string): MillraceError {
  if (pattern.includes("/recurring/")) {
    return new MillraceError("invalid", "id must be well-formed text of 1 to 100 characters", { field: "id" });
  }
  return pattern.includes("/batches/") ? noSuchBatch(queue, id) : noSuchJob(queue || "any queue", id);
}

function encodeBody(at: Address, body: unknown): string | undefined {
  if (at === "POST /v1/queues/:queue/jobs") return withinLimit(jobsJson(body, ""));
  if (at === "POST /v1/queues/:queue/batches") return withinLimit(batchJson(body));
  if (at === "PUT /v1/recurring/:id") return jobJson(body, "");
  if (at === "PUT /v1/queues/:queue/settings") return String(body);
  if (at === "PATCH /v1/queues/:queue/settings") return changesBody(body);
  return body === undefined ? undefined : bodyOf(body);
}

/** The client refuses this itself. A server would answer before it had read the body, which can look like an outage. */
function withinLimit(body: string): string {
  // A character takes at most three bytes, so short text needs no count.
  if (body.length * 3 <= MAX_REQUEST_BYTES || Buffer.byteLength(body) <= MAX_REQUEST_BYTES) return body;
  throw requestTooLarge();
}

function jobsJson(jobs: unknown, at: string): string {
  if (!Array.isArray(jobs)) return jobJson(withId(jobs), at);
  return `[${Array.from(jobs, (job, index) => jobJson(withId(job), `${at}${index}.`))}]`;
}

function batchJson(batch: unknown): string {
  const { jobs, onEnd, ...rest }: { jobs?: unknown; onEnd?: unknown } = Object(batch);
  return objectJson(rest, `"jobs":${jobsJson(jobs, "jobs.")},"onEnd":${jobJson(onEnd, "onEnd.")}`);
}

/**
 * A job gets its id before the first try, so that a second try cannot add it again. A debounced job cannot have one, and
 * a second try is one more edit with the same data. `ifExists` is refused without an id, which a made-up one would hide.
 */
function withId(job: unknown): unknown {
  if (!isObject(job)) return job;
  const { id, debounce, ifExists }: JobOptions = job;
  return (id ?? debounce ?? ifExists ?? null) === null ? { ...job, id: timeOrderedUuid() } : job;
}

/** A UUID of version 7. Ids that begin with the time lie together in a store's index, so a commit writes fewer pages. */
function timeOrderedUuid(): string {
  const time = Date.now().toString(16).padStart(12, "0");
  return `${time.slice(0, 8)}-${time.slice(8)}-7${randomUUID().slice(15)}`;
}

function jobJson(job: unknown, at: string): string {
  if (!isObject(job)) return toJson(job, "the request");
  const { data, debounce, ...options }: { data?: unknown; debounce?: unknown } = job;
  const fields = { ...options, debounce: isObject(debounce) ? fieldsForWire(debounce) : debounce };
  return objectJson(fields, `"data":${toExactJson(data, `${at}data`)}`);
}

/** An object of `fields`, followed by `more`: fields that are JSON already, and have limits of their own. */
function objectJson(fields: object, more: string): string {
  const json = bodyOf(fields);
  return json === "{}" ? `{${more}}` : `${json.slice(0, -1)},${more}}`;
}

function bodyOf(fields: unknown): string {
  return toJson(fieldsForWire(fields ?? {}), "the request");
}

function fieldsForWire(fields: object): object {
  return Object.fromEntries(Object.entries(fields).map(([key, value]) => [key, forWire(value)]));
}

function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null;
}

/** JSON would write NaN as null, which removes the key, and as text it would be stored. So it is refused here. */
function changesBody(changes: unknown): string {
  for (const [field, value] of Object.entries(changes ?? {})) {
    if ([value].flat().every((each) => forWire(each) === each)) continue;
    throw notAnOptionValue(field);
  }
  return toJson(changes, "the request");
}
