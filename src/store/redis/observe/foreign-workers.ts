import {
  ACTIVITY_SAMPLE,
  type Activity,
  bandsOfEqualCount,
  emptyActivity,
  emptyCensus,
} from "../../../model/observation.ts";
import type { QueueConfig } from "../../../model/queue.ts";
import { systemClock } from "../../../util/clock.ts";
import { serverOf } from "../client.ts";
import { defineScript } from "../script.ts";
import type { Session } from "../session.ts";
import type { EventReaders } from "./event-reader.ts";
import lua from "./watch.lua" with { type: "text" };
import { connectionName } from "./worker-names.ts";

/** The list of connections is the whole server's, so one reading serves every queue of a cycle. */
const CLIENT_LIST_MS = 500;

const RUNNING = defineScript(lua)<
  { sources: readonly string[] },
  { source: string; id: string; startedAt: number }[] | false
>("runningJobs");

/** Watches BullMQ workers that run elsewhere, by their connections and their events. */
export function createWorkerObserver(session: Session, readers: EventReaders) {
  const lookedAtMs = new Map<string, number>();
  let latest: { atMs: number; counts: Promise<Map<string, number>> } | undefined;

  function countConnections(): Promise<Map<string, number>> {
    const atMs = systemClock.elapsedMs();
    if (!latest || atMs - latest.atMs >= CLIENT_LIST_MS) {
      const list = session.quickLink.send((client) => serverOf(client, session.root).client("LIST"));
      latest = { atMs, counts: list.then(countNames, () => new Map()) };
    }
    return latest.counts;
  }

  return async (queue: QueueConfig) => {
    const [found, connections] = await Promise.all([
      session.read(RUNNING, { sources: queue.sources }),
      countConnections(),
      readers.catchUp(queue.sources),
    ]);
    const nowMs = session.nowMs();
    const agesSeconds = (found || [])
      .map(({ source, id, startedAt }) => nowMs - (readers.of(source).startedAt(id) ?? startedAt))
      .map((ageMs) => Math.max(ageMs, 0) / 1000)
      .sort((a, b) => b - a);
    const names = queue.sources.map((source) => connectionName(session.address.prefix, source));
    const connected = names.reduce((sum, name) => sum + (connections.get(name) ?? 0), 0);
    // Where connections cannot be listed or named, the running jobs show how many workers there are at least.
    const needed = Math.ceil(agesSeconds.length / queue.workers.concurrency);
    const total = connected || needed;
    const busy = Math.min(needed, total);

    const seconds = Math.max(nowMs - (lookedAtMs.get(queue.name) ?? nowMs), 0) / 1000;
    lookedAtMs.set(queue.name, nowMs);
    return {
      workers: {
        ...emptyCensus(),
        busy,
        idle: total - busy,
        runningAges: bandsOfEqualCount(agesSeconds.length, (at) => agesSeconds[at] ?? 0),
      },
      activity: { ...takeActivity(readers, queue), workerSeconds: total * seconds, busySeconds: busy * seconds },
    };
  };
}

function takeActivity(readers: EventReaders, { sources, sla }: QueueConfig): Activity {
  const works = sources.map((source) => readers.of(source).takeWork());
  const starts = works.flatMap((work) => work.waitsMs);
  const waitsMs = starts.filter((waitMs) => !Number.isNaN(waitMs));
  // A start whose wait is unknown came out of a backlog longer than the event stream, and is judged by the rest.
  const lateShare = waitsMs.filter((waitMs) => waitMs > sla.targetSeconds * 1000).length / waitsMs.length || 0;
  return {
    ...emptyActivity(),
    started: starts.length,
    startedOnTime: Math.round(starts.length * (1 - lateShare)),
    completed: works.reduce((sum, work) => sum + work.completed, 0),
    failed: works.reduce((sum, work) => sum + work.failed, 0),
    waitsSeconds: sampleSeconds(waitsMs),
    jobsSeconds: sampleSeconds(works.flatMap((work) => work.jobsMs)),
  };
}

/** Counts the connections of each name, without the part that a worker adds for its own name. */
function countNames(list: unknown): Map<string, number> {
  const counts = new Map<string, number>();
  for (const [, name = ""] of String(list).matchAll(/ name=(\S+?)(?::w:\S*)? /g)) {
    counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  return counts;
}

function sampleSeconds(durationsMs: number[]): number[] {
  const step = Math.ceil(durationsMs.length / ACTIVITY_SAMPLE);
  return durationsMs.filter((_, at) => at % step === 0).map((ms) => Math.max(ms, 0) / 1000);
}
