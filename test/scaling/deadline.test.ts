import assert from "node:assert/strict";
import { test } from "node:test";
import { QueueScaler } from "../../src/scaling/scaler.ts";
import { STRATEGIES } from "../../src/scaling/strategies/index.ts";
import { randomTrace } from "../../src/simulator/patterns.ts";
import { logNormal, seededRandom } from "../../src/simulator/random.ts";
import { observation, play, queueOf, simulated, times, traceOf } from "../support/scaling.ts";

const SHAPES = {
  "mostly quick jobs with a few long ones": (random) =>
    randomTrace(
      random,
      900,
      () => 3,
      () => (random() < 0.03 ? 100 : 0.2),
    ),
  "a heavy tail": (random) =>
    randomTrace(
      random,
      900,
      () => 3,
      () => Math.min(600, 0.8 / random() ** 0.83),
    ),
  "job times that jump eightyfold": (random) =>
    randomTrace(
      random,
      1200,
      () => 2,
      (at) => logNormal(random, at % 600 < 300 ? 0.3 : 25, 0.2),
    ),
  "short bursts": (random) =>
    randomTrace(
      random,
      900,
      (at) => (at % 100 < 12 ? 25 : 0),
      () => logNormal(random, 1.5, 1),
    ),
  "jobs longer than the target": (random) =>
    randomTrace(
      random,
      1500,
      () => 0.4,
      () => logNormal(random, 120, 0.3),
    ),
  "batches of equal jobs": () => traceOf(times(800, (job) => [Math.floor(job / 100) * 120, 10])),
};

for (const [shape, generate] of Object.entries(SHAPES)) {
  for (const [targetSeconds, startupSeconds] of [
    [30, 2],
    [10, 0.5],
  ]) {
    test(`punctual and lean on ${shape}, at a ${targetSeconds} s target`, async () => {
      const { summary } = await simulated(generate(seededRandom(7)), { sla: { targetSeconds } }, { startupSeconds });
      assert.ok(summary.onTime >= 0.995 && summary.utilization >= 0.89, JSON.stringify(summary));
    });
  }
}

test("the unit of time does not matter", async () => {
  const trace = SHAPES["short bursts"](seededRandom(3));
  const quick = {
    arrivalSeconds: trace.arrivalSeconds.map((at) => at / 16),
    durationSeconds: trace.durationSeconds.map((s) => s / 16),
  };
  const slow = await simulated(trace, { sla: { targetSeconds: 8 } }, { startupSeconds: 0.5 });
  const fast = await simulated(
    quick,
    { sla: { targetSeconds: 0.5 } },
    { startupSeconds: 0.5 / 16, intervalSeconds: 1 / 16 },
  );
  assert.deepEqual([fast.summary.starts, fast.summary.onTime], [slow.summary.starts, slow.summary.onTime]);
});

test("a lone job gets one worker at once, which goes soon after", async () => {
  const { workers, jobs } = await simulated(
    traceOf([
      [0, 3],
      [500.25, 3],
      [900, 1],
    ]),
  );
  assert.deepEqual([...jobs.startedAt], [2, 502.25, 902]);
  assert.deepEqual(
    workers.map((life) => Math.ceil(life.exitedAt)),
    [5, 506, 903],
  );
});

test("50,000 tiny jobs a second get the few workers that they need", async () => {
  const trace = traceOf(times(200_000, (job) => [job / 50_000, 0.00005]));
  const { summary } = await simulated(
    trace,
    { sla: { targetSeconds: 1.5 } },
    { startupSeconds: 0.05, intervalSeconds: 0.05 },
  );
  assert.equal(summary.onTime, 1);
  assert.ok(summary.peakWorkers <= 4, `${summary.peakWorkers}`);
});

test("a backlog of tiny jobs that is already late does not start a worker for each", async () => {
  const activity = { completed: 900, busySeconds: 1, jobsSeconds: times(256, 0.001) };
  const seen = observation({ waits: times(256, 500), startable: 10_000, running: [0], activity });
  const { decision } = await new QueueScaler({ policies: [] }).decide(queueOf(), seen);
  assert.ok(decision.targetWorkers <= 3, decision.reason);
  assert.match(decision.reason, /catch up/);
  assert.ok(decision.predictedPickupSeconds >= 500);
});

test("one slow first job does not start a crowd", async () => {
  const seen = observation({
    waits: times(256, 1),
    startable: 50_000,
    running: [0],
    activity: { completed: 1, jobsSeconds: [0.3] },
  });
  const { decision } = await new QueueScaler({ policies: [] }).decide(queueOf(), seen);
  assert.ok(decision.targetWorkers > 1 && decision.targetWorkers < 10, decision.reason);
});

test("one stuck job does not make thousands of quick ones look slow", async () => {
  const jobs = times(30_000, (job) => [job / 100, job === 1000 ? 280 : 0.01]);
  for (const strategy of ["deadline", "hybrid"]) {
    const { summary } = await simulated(traceOf(jobs), { scaling: { strategy } });
    assert.ok(summary.peakWorkers <= 6, `${strategy}: ${summary.peakWorkers}`);
  }
});

test("with a full CPU, workers come in steps", async () => {
  const seen = observation({ waits: times(100, 26), running: times(5, 26) });
  const decide = (cpuPercent) =>
    new QueueScaler({ policies: [] }).decide(queueOf(), { ...seen, resources: { cpuPercent, memoryPercent: 0 } });
  assert.equal((await decide(20)).decision.targetWorkers, 105);
  assert.equal((await decide(99)).decision.targetWorkers, 10);
});

test("a crowd's slow start-up does not keep the crowd", async () => {
  let started = 0;
  const queue = queueOf({ sla: { targetSeconds: 1.5 } }, { intervalSeconds: 0.05 });
  const startup = () => (started++ === 0 ? 0.05 : 5);
  const { targets, waits } = await play(
    queue,
    times(60, () => ({ at: 0, seconds: 2 })),
    { seconds: 20, startup },
  );
  assert.equal(waits.length, 60);
  assert.equal(targets().at(-1), 0);
});

test("a 1.5 s target holds with uneven start-ups", async () => {
  const random = seededRandom(11);
  const { arrivalSeconds } = randomTrace(
    random,
    40,
    (at) => (at % 8 < 2 ? 150 : 4),
    () => 0,
  );
  const jobs = Array.from(arrivalSeconds, (at) => ({ at, seconds: logNormal(random, 0.1, 1) }));
  const queue = queueOf({ sla: { targetSeconds: 1.5 } }, { intervalSeconds: 0.05 });
  assert.equal((await play(queue, jobs, { seconds: 46, startup: () => 0.02 + 0.08 * random() })).onTime, 1);
});

test("a worker with ten slots counts for ten", async () => {
  const jobs = times(4000, (job) => ({ at: job / 20, seconds: 2.3 }));
  const { targets, onTime } = await play(queueOf({ workers: { concurrency: 10 } }), jobs, { seconds: 240 });
  assert.equal(onTime, 1);
  assert.ok(Math.max(...targets()) <= 6, `${targets()}`);
});

test("jobs that others keep overtaking still start in time", async () => {
  const urgent = times(1500, (job) => ({ at: job / 5, seconds: 1, first: true }));
  const jobs = [...urgent, ...times(8, () => ({ at: 100, seconds: 1 }))].sort((a, b) => a.at - b.at);
  assert.equal((await play(queueOf({ workers: { min: 5 } }), jobs, { seconds: 340 })).onTime, 1);
});

test("when a start-up takes longer than the target, workers stand ready", async () => {
  const random = seededRandom(2);
  const trace = randomTrace(
    random,
    1500,
    () => 2,
    () => logNormal(random, 2, 0.5),
  );
  const { summary } = await simulated(trace, { sla: { targetSeconds: 2 } }, { startupSeconds: 5 });
  assert.ok(summary.onTime > 0.98, `${summary.onTime}`);
});

test("a breach is predicted only when the maximum is too low", async () => {
  const predictsBreach = async (max) => {
    const { cycles } = await play(
      queueOf({ workers: { max } }),
      times(300, () => ({ at: 0, seconds: 2 })),
      { seconds: 20 },
    );
    return cycles.some(({ predictedPickupSeconds }) => predictedPickupSeconds > 30);
  };
  assert.deepEqual([await predictsBreach(200), await predictsBreach(10)], [false, true]);
});

test("every strategy can be called with a context that a user built", async () => {
  const queue = queueOf();
  const seen = observation({
    waits: times(90, 20),
    running: [1],
    activity: { completed: 30, jobsSeconds: times(30, 2) },
  });
  const { metrics } = await new QueueScaler({ policies: [] }).decide(queue, seen);
  for (const [name, strategy] of Object.entries(STRATEGIES)) {
    const proposal = strategy(queue.config).decide({
      nowSeconds: 0,
      queue: queue.config,
      metrics,
      currentWorkers: 1,
      extras: {},
    });
    assert.ok(proposal.targetWorkers >= (name === "rate" ? 1 : 20), `${name}: ${proposal.reason}`);
  }
});

test("tiny jobs that wait on a busy manager get no more threads", async () => {
  const scaler = new QueueScaler({ policies: [] });
  const activity = { completed: 5000, busySeconds: 2, jobsSeconds: times(256, 0.00002) };
  for (let now = 0; now < 10; now++) {
    const seen = observation({ now, waits: times(256, 40), startable: 200_000, running: [0.02, 0.02], activity });
    assert.equal((await scaler.decide(queueOf(), seen)).decision.targetWorkers, 2);
  }
});

test("on a choked host, starts that no waiting job needs are called off", async () => {
  const seen = observation({ waits: times(6, 1), running: times(10, 1), workers: { starting: 150 } });
  const choked = { ...seen, resources: { cpuPercent: 100, memoryPercent: 0 } };
  assert.equal((await new QueueScaler({ policies: [] }).decide(queueOf(), choked)).decision.targetWorkers, 16);
});

test("a job on its way to an idle worker does not keep a hundred others", async () => {
  const seen = observation({ waits: [0.001], running: [1, 1], idle: 100 });
  assert.equal((await new QueueScaler({ policies: [] }).decide(queueOf(), seen)).decision.targetWorkers, 3);
});

test("when tiny jobs wait on a manager that is short of CPU, further starts are called off", async () => {
  const activity = { completed: 500, busySeconds: 6, jobsSeconds: times(256, 0.0002) };
  const seen = observation({
    waits: times(256, 40),
    startable: 9000,
    running: times(6, 0.01),
    workers: { starting: 60 },
    activity,
  });
  const choked = { ...seen, resources: { cpuPercent: 100, memoryPercent: 0 } };
  const { decision } = await new QueueScaler({ policies: [] }).decide(queueOf(), choked);
  assert.equal(decision.targetWorkers, 6);
  assert.match(decision.reason, /more workers would not help/);
});
