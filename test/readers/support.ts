import { openReader } from "../../src/readers/open.ts";
import { systemClock } from "../../src/util/clock.ts";
import { silentLogger } from "../../src/util/log.ts";
import { queueConfig } from "../support/basics.ts";
import { startRedis } from "../support/redis.ts";

/** The rights that the docs ask for. */
const READ_ONLY = ["~*", "&*", "+@read", "+@connection", "+select", "+eval", "+evalsha", "+time", "+psubscribe"];

export const QUEUE = queueConfig("here", { sla: { targetSeconds: 2 } });

/** A Redis on which `readerUrl` logs in as a user who cannot write. */
export async function startGuardedRedis() {
  const redis = await startRedis({ args: ["--user", "reader", "on", ">only-reads", ...READ_ONLY] });
  return Object.assign(redis, { readerUrl: redis.url.replace("//", "//reader:only-reads@") });
}

const opened = [];

/** A reader of the queue `here`. `skip` moves its own clock on, which is not Redis's. */
export async function open(config, name = "here") {
  let skippedMs = 0;
  const clock = { ...systemClock, elapsedMs: () => systemClock.elapsedMs() + skippedMs };
  const warnings = [];
  const log = { ...silentLogger, warn: (message) => warnings.push(message) };
  const reader = await openReader(config, { name, clock, log });
  opened.push(reader);
  const skip = (seconds) => {
    skippedMs += seconds * 1000;
  };
  return {
    ...reader,
    read: (queue = QUEUE, readyWorkers = undefined) => reader.read(queue, readyWorkers),
    skip,
    warnings,
  };
}

export function closeReaders() {
  return Promise.all(opened.splice(0).map((reader) => reader.close()));
}

export function countsOf({ snapshot }) {
  const { delayed, waiting, active } = snapshot.sources.here.jobs;
  return { delayed, waiting, active };
}

export const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
export const mean = (numbers) => sum(numbers) / numbers.length;

/** What a run of readings adds up to. */
export function totalsOf(readings) {
  const activities = readings.map(({ activity }) => activity);
  return {
    arrivals: readings.at(-1).snapshot.arrivals - readings[0].snapshot.arrivals,
    started: sum(activities.map(({ started }) => started)),
    startedOnTime: sum(activities.map(({ startedOnTime }) => startedOnTime)),
    completed: sum(activities.map(({ completed }) => completed)),
    jobsSeconds: activities.flatMap(({ jobsSeconds }) => jobsSeconds),
    waitsSeconds: activities.flatMap(({ waitsSeconds }) => waitsSeconds),
  };
}

export function assertNear(actual, expected, slack, what) {
  if (!(Math.abs(actual - expected) <= slack))
    throw new Error(`${what} is ${actual}, not within ${slack} of ${expected}`);
}
