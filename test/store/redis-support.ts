import * as bullmq6 from "bullmq";
import * as bullmq5 from "bullmq5";
import { openRedisStore } from "../../src/store/redis/store.ts";
import { systemClock } from "../../src/util/clock.ts";
import { silentLogger } from "../../src/util/log.ts";
import { needs, until } from "../support/basics.ts";
import { startRedis } from "../support/redis.ts";
import { sharedRedis } from "../support/shared-redis.ts";
import { tidily } from "../support/tidily.ts";

export { recordingLog, tidily } from "../support/tidily.ts";

export const REDIS = needs("redis-server");
export const VERSIONS = [
  [5, bullmq5],
  [6, bullmq6],
];

export function open(config, options = {}) {
  return openRedisStore(
    { type: "redis", ...config },
    { clock: systemClock, log: silentLogger, readOnly: false, ...options },
  );
}

/** Wraps a test body, and gives it an empty store with a prefix of its own. `place` says where: the shared server by default. */
export function withStore(body, place = sharedRedis) {
  return tidily(async (keep) => {
    const server = await place(keep);
    const { url, prefix = "bull", port } = server;
    const connect = async (options) => keep(await open({ url }, options));
    const options = { connection: { host: "127.0.0.1", port }, prefix };
    const store = await connect();
    await body({ server, prefix, store, jobs: store.jobs, connect, keep, options });
  });
}

/** As `withStore`, on a server of the test's own, which it may measure, flush or flood. */
export function withOwnServer(body) {
  return withStore(body, async (keep) => keep(await startRedis()));
}

export function newJob(fields = {}) {
  return { source: "q", name: "work", dataJson: "{}", dedupeSeconds: 3600, ...fields };
}

export function completed(lease, result = null, followUps = []) {
  return { lease, outcome: { kind: "completed", resultJson: JSON.stringify(result), followUps } };
}

export function failed(lease, message = "boom") {
  return { lease, outcome: { kind: "failed", error: { message, stack: `at ${message}` } } };
}

export function claimOne(jobs, queue) {
  return until(async () => (await jobs.claim(queue, 1)).jobs[0]);
}

/** Claims so many jobs, in as many calls as that takes. */
export async function claimMany(jobs, queue, count) {
  const all = [];
  while (all.length < count) {
    const claim = await jobs.claim(queue, count - all.length);
    if (claim.jobs.length === 0) throw new Error(`only ${all.length} of ${count} jobs could be claimed`);
    all.push(...claim.jobs);
  }
  return all;
}

/** Claims and completes jobs until none is left, and gives their leases in order. */
export async function drain(jobs, queue) {
  const all = [];
  for (;;) {
    const claim = await jobs.claim(queue, 1000);
    if (claim.jobs.length === 0) return all;
    all.push(...claim.jobs);
    await jobs.settle(
      queue,
      claim.jobs.map((lease) => completed(lease)),
    );
  }
}

/** What is left of keys, sequences and batches under this prefix: millrace's own keys, and the notes on the source `q`. */
export async function leftovers({ server, prefix }) {
  const root = `${prefix}:~millrace:`;
  const names = (await server.call("KEYS", `${root}*`)).map((key) => key.slice(root.length));
  const notes = await server.call("HKEYS", `${root}source/q`);
  return [
    ...names.filter((name) => !/^(format|signals|sources|source\/.*|seen\/.*|batch\/.*)$/.test(name)),
    ...notes.filter((field) => !/^(own|cursor|places|requeued|resumedAt|keyLimits|skew|lostFrom|lostTo)$/.test(field)),
    ...(await server.call("KEYS", `${prefix}:*:waiting-children`)),
  ];
}
