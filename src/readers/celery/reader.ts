// Celery on Redis. A task for later joins the same list as any other, and a worker takes it and holds it until its time. With no
// worker it stays in the list, where it must not count as waiting. A running task leaves no trace in Redis unless it is
// acknowledged late, so running tasks are known from the workers' heartbeats, and inferred where those are missing.
import { z } from "zod";
import type { SystemConfig } from "../../config/schema/observe.ts";
import type { QueueConfig } from "../../model/queue.ts";
import { type Clock, delay } from "../../util/clock.ts";
import type { Logger } from "../../util/log.ts";
import { Estimator } from "../estimate/estimator.ts";
import type { ListLook, RunningLook } from "../look.ts";
import type { Connection } from "../redis/connection.ts";
import type { RedisSystem } from "../redis/reader.ts";
import { defineScript, listOf, listReply, toListLook } from "../redis/script.ts";
import { SetWalk, splitByTime, walkReply } from "../redis/set-walk.ts";
import { type Heartbeat, Heartbeats } from "./heartbeats.ts";
import lua from "./look.lua" with { type: "text" };

const LOOK = defineScript(
  lua,
  z.object({ lists: listOf(listReply), taken: walkReply, isBound: z.boolean(), hasWorkers: z.boolean() }),
);

const DEFAULT_VISIBILITY_SECONDS = 3600;
/** Every worker has beaten once within this long, unless it is set to beat less often. */
const ONE_BEAT_MS = 2200;
/** With no heartbeat to go by, and until tasks have been timed, one that has started is taken to run for this long. */
const UNSEEN_TASK_MS = 10_000;
/** More tasks for later than this would hide the rest of a list from a look, so a worker stays to hold them. */
const MOST_LEFT_IN_LIST = 50;
/** The versions before 5.5, which may lose a task on TERM: see docs/guides/celery.md. */
const OLD_CELERY = /^(4\.\d+|5\.[0-4])\.\d+/;

export function openSystem(connection: Connection, config: SystemConfig, clock: Clock, log: Logger): RedisSystem {
  const { prefix, names, address, field } = connection;
  const visibilityMs = (config.visibilityTimeoutSeconds ?? DEFAULT_VISIBILITY_SECONDS) * 1000;
  const estimator = new Estimator();
  const heartbeats = new Heartbeats(address, prefix, names, clock);
  const walk = new SetWalk();
  let hasWarned = false;

  /** Scaling stops workers often, so a rare loss would become a common one. */
  function warnOfOldCelery(beats: Heartbeat[], queue: QueueConfig): void {
    const version = beats.map(({ sw_ver = "" }) => OLD_CELERY.exec(sw_ver)?.[0]).find(Boolean);
    if (hasWarned || !version || !queue.fleet) return;
    hasWarned = true;
    log.warn(`Celery ${version} may lose a task that arrives as it is stopped; upgrade to 5.5`, { queue: queue.name });
  }

  async function look() {
    const { nowMs, look } = await connection.run(LOOK, `${prefix}unacked`, { prefix, names, rank: walk.rank });
    await heartbeats.listen();
    const taken = walk.add(look.taken);
    const hasWaiting = look.lists.some(({ length }) => length > 0);
    return { ...look, nowMs, taken, hasWaiting, hasKeys: look.isBound || hasWaiting || taken.length > 0 };
  }

  /** Workers that have not been heard yet would seem idle, and be stopped. */
  async function lookOnceHeard() {
    const first = await look();
    if (estimator.lookedAtMs !== undefined || !first.hasWorkers || first.hasWaiting) return first;
    await delay(clock, ONE_BEAT_MS);
    return look();
  }

  async function read(queue: QueueConfig, readyWorkers: number | undefined) {
    const { nowMs, lists, taken, hasKeys } = await lookOnceHeard();
    const split = lists.map(withoutTimed);
    const held = sortHeld(taken, visibilityMs, nowMs);
    const timesMs = [...split.flatMap((list) => list.timesMs), ...held.laterMs, ...held.expiredMs];
    const beats = heartbeats.latest();
    const ours = beats.filter(({ isOurs }) => isOurs);
    warnOfOldCelery(beats, queue);
    const account = heartbeats.takeAccount();
    const reading = estimator.add(
      {
        atMs: nowMs,
        lists: split.map(({ list }) => list),
        running: runningIn(ours, held.ready, queue, readyWorkers, nowMs, clock.elapsedMs()),
        account: ours.length > 0 || account.ended.count > 0 ? account : undefined,
        ...splitByTime(timesMs, estimator.lookedAtMs, nowMs),
      },
      queue,
    );
    const needsHolder = held.laterMs.length > MOST_LEFT_IN_LIST && reading.runningAges.length === 0;
    const runningAges = needsHolder ? [{ ageSeconds: 0, count: 1 }] : reading.runningAges;
    const workers = beats.map(({ hostname, pid, active, isOurs }) => ({
      hostname: hostname.slice(hostname.lastIndexOf("@") + 1),
      pid,
      runningJobs: active,
      ...(!isOurs && { isUnattributed: true }),
    }));
    return { reading: { ...reading, runningAges, ...(workers.length > 0 && { workers }) }, hasKeys };
  }

  return {
    keys: {
      pattern: "*_kombu.binding.*",
      type: "set",
      parts: /^(?<prefix>.*?)_kombu\.binding\.(?!celeryev$|.*pidbox$)(?<queue>.+)$/s,
      listOf: (start, queue) => start + queue,
    },
    read,
    async check() {
      const { hasKeys } = await look();
      if (!heartbeats.refusal) return { hasKeys };
      const cause = `it cannot hear the workers' heartbeats, so running tasks are guessed: ${heartbeats.refusal}`;
      return {
        hasKeys,
        findings: [{ cause, advice: `Let the Redis user of ${field} run \`+psubscribe\` on \`&*\`.` }],
      };
    },
    close: () => heartbeats.close(),
  };
}

/** Takes the tasks that have a time of their own out of a list, as far as the look shows them. */
function withoutTimed(reply: z.output<typeof listReply>): { list: ListLook; timesMs: number[] } {
  const timesMs = reply.head.flatMap(({ eta }) => parseEta(eta) ?? []);
  const list = toListLook({
    length: reply.length - timesMs.length,
    head: reply.head.filter(({ eta }) => parseEta(eta) === undefined),
    marks: reply.marks.map(([position, id]) => [position - timesMs.length, id]),
  });
  return { list, timesMs };
}

/** Past the visibility time-out, the next worker to look puts a task that was taken back in its list. */
function sortHeld(taken: { atMs: number; eta?: string }[], visibilityMs: number, nowMs: number) {
  const held: { laterMs: number[]; expiredMs: number[]; ready: number } = { laterMs: [], expiredMs: [], ready: 0 };
  for (const { atMs, eta } of taken) {
    const etaMs = parseEta(eta) ?? 0;
    if (etaMs > nowMs) held.laterMs.push(etaMs);
    else if (atMs + visibilityMs <= nowMs) held.expiredMs.push(Math.max(etaMs, atMs + visibilityMs));
    else held.ready++;
  }
  return held;
}

/** A time with no zone is in UTC, unless the application has turned `enable_utc` off. */
function parseEta(eta: string | undefined): number | undefined {
  if (eta === undefined) return undefined;
  const atMs = Date.parse(/(Z|[+-]\d\d:?\d\d)$/.test(eta) ? eta : `${eta}Z`);
  return Number.isNaN(atMs) ? undefined : atMs;
}

/** A task that a worker holds is either running, or waits because that worker is busy. */
function runningIn(
  beats: Heartbeat[],
  heldTasks: number,
  { workers }: QueueConfig,
  readyWorkers: number | undefined,
  nowMs: number,
  elapsedMs: number,
): RunningLook {
  const slots = (beats.length > 0 ? beats.length : (readyWorkers ?? 0)) * workers.concurrency;
  const active = beats.reduce((sum, beat) => sum + beat.active, 0);
  const ageMs = beats.length > 0 ? elapsedMs - Math.min(...beats.map(({ atMs }) => atMs)) : UNSEEN_TASK_MS;
  return {
    kind: "inferred",
    slots,
    reported: Math.max(active, Math.min(heldTasks, slots)),
    reportedAtMs: nowMs - ageMs,
  };
}
