import { declareQueue } from "../../src/config/queues.ts";
import { emptyActivity, emptyCensus } from "../../src/model/observation.ts";
import { QueueScaler } from "../../src/scaling/scaler.ts";
import { toBands } from "../../src/scaling/signals/ages.ts";
import { simulate } from "../../src/simulator/simulate.ts";

/** A queue in force with 0 to 200 workers, unless `input` says otherwise. */
export function queueOf(input = {}, { name = "jobs", intervalSeconds = 1, origins = {}, options = {} } = {}) {
  const workers = { min: 0, max: 200, ...input.workers };
  const queue = declareQueue(name, { ...input, workers }, { scaling: { intervalSeconds } });
  return { ...queue, origins: { ...queue.origins, ...origins }, options };
}

/** `waits` and `running` are ages, oldest first. */
export function observation({
  now = 0,
  waits = [],
  running = [],
  idle = 0,
  activity = {},
  workers = {},
  ...snapshot
} = {}) {
  return {
    nowSeconds: now,
    snapshot: {
      sources: {},
      paused: false,
      startable: waits.length,
      oldestWaitsSeconds: waits.slice(0, 256),
      arrivals: 0,
      ...snapshot,
    },
    workers: { ...emptyCensus(), idle, busy: running.length, runningAges: toBands(running), ...workers },
    activity: { ...emptyActivity(), ...activity },
    resources: { cpuPercent: 0, memoryPercent: 0 },
  };
}

export function times(count, value) {
  return Array.from({ length: count }, (_, index) => (typeof value === "function" ? value(index) : value));
}

/** From `[arrival, duration]` pairs. */
export function traceOf(jobs) {
  return {
    arrivalSeconds: Float64Array.from(jobs, ([at]) => at),
    durationSeconds: Float64Array.from(jobs, ([, seconds]) => seconds),
  };
}

export function simulated(trace, input = {}, { startupSeconds = 2, intervalSeconds = 1, ...options } = {}) {
  const { config, strategy } = queueOf(input, { intervalSeconds });
  return simulate(trace, { queue: config, strategy, startupSeconds, ...options });
}

/**
 * A queue with what the simulator's model leaves out: concurrency, priorities, failures, a rate limit and uneven start-ups.
 * Time moves in steps of a tenth of the interval. Each job is `{at, seconds, fails?, first?}`; the result has every cycle.
 */
export async function play(queue, jobs, { seconds, startup = () => 2 }) {
  const {
    workers: bounds,
    jobs: { rateLimit },
    scaling,
  } = queue.config;
  const scaler = new QueueScaler({ policies: [] });
  const [cycles, waits, starts, waiting] = [[], [], [], []];
  let [workers, activity, arrivals] = [[], emptyActivity(), 0];
  const stepSeconds = scaling.intervalSeconds / 10;
  for (let step = 0, now = 0; now < seconds; now = ++step * stepSeconds) {
    for (; jobs[arrivals]?.at <= now; arrivals++) waiting.push({ ...jobs[arrivals] });
    const allowance = () =>
      rateLimit
        ? rateLimit.max - starts.slice(-rateLimit.max).filter((at) => at > now - rateLimit.perSeconds).length
        : Infinity;
    for (const worker of workers) {
      if (!worker.isReady && now >= worker.readyAt) activity.startupsSeconds.push(now - worker.requestedAt);
      worker.isReady = now >= worker.readyAt;
      for (const job of worker.jobs.filter((each) => each.startedAt + each.seconds <= now + 1e-9)) {
        activity[job.fails ? "failed" : "completed"] += 1;
        activity.jobsSeconds.push(job.seconds);
        worker.jobs.splice(worker.jobs.indexOf(job), 1);
      }
      while (
        worker.isReady &&
        !worker.retiring &&
        worker.jobs.length < bounds.concurrency &&
        waiting[0] &&
        allowance() > 0
      ) {
        const [job] = waiting.splice(
          Math.max(
            0,
            waiting.findIndex((each) => each.first),
          ),
          1,
        );
        worker.jobs.push({ ...job, startedAt: now });
        for (const list of [waits, activity.waitsSeconds]) list.push(now - job.at);
        starts.push(now);
        activity.started += 1;
      }
      if (worker.jobs.length > 0) activity.busySeconds += stepSeconds;
    }
    workers = workers.filter((worker) => !worker.retiring || worker.jobs.length > 0);
    // A job behind the rate limit has not begun to wait.
    for (const job of waiting.slice(allowance())) job.at = now;
    if (step % 10 !== 0) continue;

    const active = workers.filter((worker) => !worker.retiring).sort((a, b) => b.jobs.length - a.jobs.length);
    const [busy, starting] = [
      active.filter((each) => each.jobs.length > 0).length,
      active.filter((each) => !each.isReady).length,
    ];
    const seen = observation({
      ...{ now, arrivals, activity, heldBy: allowance() < waiting.length ? "rate-limit" : undefined },
      waits: waiting.slice(0, allowance()).map((job) => now - job.at),
      running: workers.flatMap((worker) => worker.jobs.map((job) => now - job.startedAt)).sort((a, b) => b - a),
      workers: { busy, starting, idle: active.length - busy - starting, retiring: workers.length - active.length },
    });
    activity = emptyActivity();
    const { decision } = await scaler.decide(queue, seen);
    cycles.push({ now, ...decision });
    for (const worker of active.slice(decision.targetWorkers)) worker.retiring = true;
    for (let count = active.length; count < decision.targetWorkers; count++) {
      workers.push({ requestedAt: now, readyAt: now + startup(), jobs: [] });
    }
  }
  const targets = (from = 0, to = seconds) =>
    cycles.filter(({ now }) => now >= from && now < to).map((each) => each.targetWorkers);
  const onTime = waits.filter((wait) => wait <= queue.config.sla.targetSeconds).length / jobs.length;
  return { cycles, targets, waits, onTime };
}
