// Enqueues that a program makes at the same moment, for one queue, travel in one request. No timer is set and no earlier
// request is waited for, so an enqueue that is alone leaves at once, as an ordinary request for one job.
//
// The server adds the jobs that pass and names the others. Each of those is then sent alone, which gets it its own error. A
// server that does not know `SEPARATE_JOBS` takes the list as all or none, and if it refuses, every job is sent alone.

import { Buffer } from "node:buffer";
import { SEPARATE_JOBS } from "../model/api/requests.ts";
import type { JobsAdded } from "../model/api/views.ts";
import { MillraceError } from "../model/errors.ts";
import { SMALL_BODY_BYTES } from "../model/limits.ts";
import { systemClock } from "../util/clock.ts";
import type { Call, Transport } from "./transport.ts";

const MAX_SHARING_JOBS = 100;

interface Enqueue {
  call: Call;
  resolve(reply: JobsAdded | Promise<JobsAdded>): void;
  reject(error: unknown): void;
}

/** The enqueues that will share a request, and the size of its body. */
interface Group {
  enqueues: Enqueue[];
  bytes: number;
}

/** Gives the function that sends an enqueue. Its call's body must be one job, and it must have no headers of its own. */
export function shareEnqueues(http: Transport): (call: Call) => Promise<JobsAdded> {
  const openByPath = new Map<string, Group>();

  function open(path: string): Group {
    const group: Group = { enqueues: [], bytes: "[".length };
    openByPath.set(path, group);
    queueMicrotask(() => {
      openByPath.delete(path);
      void send(http, path, group.enqueues);
    });
    return group;
  }

  return (call) =>
    new Promise((resolve, reject) => {
      const bytes = Buffer.byteLength(call.body ?? "") + ",".length;
      const latest = openByPath.get(call.path);
      const fits = latest && latest.enqueues.length < MAX_SHARING_JOBS && latest.bytes + bytes <= SMALL_BODY_BYTES;
      const group = fits ? latest : open(call.path);
      group.enqueues.push({ call, resolve, reject });
      group.bytes += bytes;
    });
}

/** Settles every one of the enqueues, and never rejects. */
async function send(http: Transport, path: string, enqueues: Enqueue[]): Promise<void> {
  const sinceMs = systemClock.elapsedMs();
  const sendAlone = ({ call, resolve }: Enqueue) => resolve(http.json({ ...call, sinceMs }));
  if (enqueues.length === 1) return enqueues.forEach(sendAlone);
  try {
    const body = `[${enqueues.map(({ call }) => call.body).join(",")}]`;
    const reply = await http.json<JobsAdded>({ method: "POST", path, body, headers: { Prefer: SEPARATE_JOBS } });
    // The first release does not answer `added`.
    const { ids, added = [], skipped = [] } = reply;
    const answers = ids.map((id, at) => ({ ids: [id], added: added.slice(at, at + 1) }));
    for (const [index, enqueue] of enqueues.entries()) {
      const answer = skipped.includes(index) ? undefined : answers.shift();
      if (answer) enqueue.resolve(answer);
      else sendAlone(enqueue);
    }
  } catch (error) {
    // An outage is no job's fault, and has had its retries. After any other error, a job's id keeps it from being added twice.
    const isOutage = error instanceof MillraceError && (error.kind === "unavailable" || error.kind === "busy");
    for (const enqueue of enqueues) {
      if (isOutage) enqueue.reject(error);
      else sendAlone(enqueue);
    }
  }
}
