import assert from "node:assert/strict";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { folder, until } from "../../support/basics.ts";

/**
 * The tests' own record, kept apart from the store: which jobs were accepted and how each must end, and, from the
 * handlers, every run. `verify` holds the store to it.
 */
export class Ledger {
  dir = folder();
  /** By id: `{failures, error, stalls}`. With an `error` to match, the job must end failed. */
  accepted = new Map();
  /** Requests that got no answer, or a 503. Each may have been stored, but only as a whole. */
  doubtful = [];
  #ids = 0;

  constructor() {
    mkdirSync(join(this.dir, "runs"));
  }

  /** Sends the jobs once, and resolves to `{status, detail, ids}`. The status is 0 when there was no answer. */
  async offer(url, jobs, queue = "work") {
    const entries = jobs.map(({ expect, ...job }) => [
      { ...job, id: `job-${++this.#ids}` },
      { failures: job.data?.failures ?? 0, ...expect },
    ]);
    const body = JSON.stringify(entries.map(([job]) => job));
    const answer = await fetch(`${url}/v1/queues/${queue}/jobs`, { method: "POST", body })
      .then(async (reply) => ({ ...(await reply.json()), status: reply.status }))
      .catch(() => ({ status: 0 }));
    assert.ok([0, 202, 429, 503].includes(answer.status), `an enqueue got ${JSON.stringify(answer)}`);
    const batch = entries.map(([job, expected]) => [job.id, expected]);
    if (answer.status === 202) for (const entry of batch) this.accepted.set(...entry);
    else this.doubtful.push(batch);
    return answer;
  }

  /** For jobs that must be accepted. Resolves to their ids. */
  async add(url, jobs, queue = "work") {
    const { status, detail, ids } = await this.offer(url, jobs, queue);
    assert.equal(status, 202, detail);
    return ids;
  }

  /** Lets the jobs go on that wait for this flag. */
  raise(flag) {
    writeFileSync(join(this.dir, flag), "");
  }

  /** A line that a kill cut short is left out. */
  runs() {
    const dir = join(this.dir, "runs");
    const lines = readdirSync(dir).flatMap((file) => readFileSync(join(dir, file), "utf8").split("\n").slice(0, -1));
    return lines.map((line) => JSON.parse(line));
  }

  async started(ids) {
    await until(() => new Set(ids).isSubsetOf(new Set(this.runs().map(({ id }) => id))));
  }

  /** Waits until nothing is left to run, checks every promise, and resolves to the stored jobs by id. */
  async verify(client) {
    const queues = await drained(client);
    const stored = (await Promise.all(queues.map(({ name }) => allJobs(client, name)))).flat();
    const counted = queues.reduce((sum, { jobs }) => sum + jobs.completed + jobs.failed, 0);
    assert.equal(counted, stored.length, "the counts differ from the lists");
    const jobs = new Map(stored.filter(({ name }) => name !== "followUp").map((job) => [job.id, job]));
    const expected = new Map(this.accepted);
    for (const batch of this.doubtful) {
      const found = batch.filter(([id]) => jobs.has(id));
      assert.ok([0, batch.length].includes(found.length), `${found.length} of ${batch.length} jobs were stored`);
      for (const entry of found) expected.set(...entry);
    }
    assert.ok(expected.size > 0, "no job was accepted");
    assert.deepEqual([...new Set(expected.keys()).difference(jobs)], [], "accepted jobs were lost");
    assert.deepEqual([...new Set(jobs.keys()).difference(expected)], [], "jobs came from nowhere");

    const entries = this.runs();
    const runs = Map.groupBy(entries, ({ id }) => id);
    const followUpRuns = Map.groupBy(entries, ({ followUpOf }) => followUpOf);
    const followUps = Map.groupBy(stored, ({ name, data }) => name === "followUp" && data.of);
    for (const [id, job] of jobs) {
      checkEnd(job, expected.get(id), runs.get(id) ?? []);
      checkFollowUps(job, followUps.get(id) ?? [], followUpRuns.get(id) ?? []);
    }
    return jobs;
  }
}

function checkEnd(job, { failures, error, stalls, handedBack = 0 }, runs) {
  const story = JSON.stringify({ ...job, stack: undefined, error: job.error?.slice(0, 300), runs });
  assert.equal(job.state, error ? "failed" : "completed", story);
  if (error) assert.match(job.error, error, story);
  else
    assert.ok(
      runs.some(({ run }) => run === job.result),
      `its result is from no run: ${story}`,
    );
  assert.equal(job.attempts, error ? failures : failures + 1, `only its own failures may use tries: ${story}`);
  if (stalls !== undefined) assert.equal(job.stalls, stalls, story);
  assert.ok(runs.length >= Math.max(1, job.attempts), `it ran too seldom: ${story}`);
  assert.ok(runs.length <= job.attempts + job.stalls + handedBack, `it ran again for no cause: ${story}`);
}

function checkFollowUps(job, followUps, runs) {
  const wanted = job.state === "completed" ? [job.result] : [];
  const story = `the follow-ups of ${job.id} must be those of the run that completed it`;
  assert.deepEqual(
    followUps.map(({ state, data }) => [state, data.run]),
    wanted.map((run) => ["completed", run]),
    story,
  );
  assert.deepEqual([...new Set(runs.map(({ run }) => run))], wanted, story);
}

async function drained(client) {
  let queues = [];
  const isDone = ({ jobs }) => jobs.delayed + jobs.waiting + jobs.active === 0;
  await until(async () => {
    queues = await client.queues().catch(() => []);
    return queues.length > 0 && queues.every(isDone);
  }).catch(() => {
    const states = queues.map(({ name, jobs, workers, decision }) => ({ name, jobs, workers, why: decision?.reason }));
    assert.fail(`jobs are stranded: ${JSON.stringify(states)}`);
  });
  return queues;
}

async function allJobs(client, queue, cursor = undefined) {
  const { jobs, nextCursor } = await client.listJobs(queue, { limit: 1000, cursor });
  return nextCursor ? jobs.concat(await allJobs(client, queue, nextCursor)) : jobs;
}
