import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { describe, it } from "node:test";
import { until } from "../support/basics.ts";
import { commandFleet, isAlive, STAND_IN, standIns } from "./support.ts";

async function fleetOf(t, size, config = {}, options = {}) {
  const workers = standIns();
  const fleet = await commandFleet(t, { cwd: workers.dir, ...config }, options);
  await fleet.resize(size);
  await fleet.settled(size);
  await until(() => workers.running().length === size);
  return { workers, fleet, pids: workers.running() };
}

const termsOf = (workers, pid) => workers.notes(pid).filter((note) => note === "TERM").length;

describe("a command fleet that scales down", () => {
  it("stops the workers that the reader shows idle", async (t) => {
    const { workers, fleet, pids } = await fleetOf(t, 3);
    const seen = pids.map((pid, index) => ({ hostname: hostname(), pid, runningJobs: index === 1 ? 1 : 0 }));
    await fleet.resize(1, [...seen, { hostname: "another-host", pid: pids[0], runningJobs: 5 }]);
    await fleet.counted(({ retiring }) => retiring === 0, seen);
    assert.deepEqual(workers.running(), [pids[1]]);
  });

  it("sends one TERM, waits however long the job takes, and stays within the maximum", async (t) => {
    const { workers, fleet, pids } = await fleetOf(t, 2, {}, { queue: { workers: { max: 2 } } });
    workers.write(`${pids[0]}.job`, "");
    await fleet.resize(0);
    await fleet.counted(({ retiring }) => retiring === 1);
    fleet.skip(86_400);
    await fleet.resize(2);
    const { starting, retiring } = await fleet.counted(({ ready }) => ready === 1);
    assert.deepEqual([starting, retiring, workers.running().length, termsOf(workers, pids[0])], [1, 1, 2, 1]);
    assert.match(fleet.warnings().join(), /has been stopping for over 300 s/);
    workers.remove(`${pids[0]}.job`);
    await fleet.settled(2);
  });

  it("gives no warning of a worker that stops listening for TERM once it has had one", async (t) => {
    const options = { runningJobs: () => 1 };
    const { workers, fleet, pids } = await fleetOf(t, 1, { env: { LISTENS: "once" } }, options);
    workers.write(`${pids[0]}.job`, "");
    await fleet.resize(0);
    await until(() => termsOf(workers, pids[0]) === 1);
    await fleet.resize(0);
    assert.equal((await fleet.count()).retiring, 1);
    workers.remove(`${pids[0]}.job`);
    await fleet.settled(0);
    assert.deepEqual(fleet.warnings(), []);
  });

  it("reaches a worker that a shell started", async (t) => {
    const { workers, fleet, pids } = await fleetOf(t, 1, {
      command: ["sh", "-c", '"$@"; echo over', "sh", ...STAND_IN],
    });
    workers.write(`${pids[0]}.job`, "");
    await fleet.resize(0);
    await until(() => termsOf(workers, pids[0]) === 1);
    assert.equal((await fleet.count()).retiring, 1);
    workers.remove(`${pids[0]}.job`);
    await fleet.settled(0);
    assert.deepEqual([workers.running(), fleet.warnings()], [[], []]);
  });

  it("signals no program that a job has started", async (t) => {
    const { dir, write } = standIns();
    const job = "touch began; until [ -e finish ] || [ ! -e began ]; do sleep 0.05; done; touch finished";
    const fleet = await commandFleet(t, { cwd: dir, command: ["sh", "-c", `trap : TERM; sh -c '${job}'; :`] });
    await fleet.resize(1);
    await fleet.settled(1);
    await fleet.resize(0);
    write("finish", "");
    await fleet.settled(0);
    assert.ok(existsSync(join(dir, "finished")));
  });

  it("keeps a program that TERM would kill until no job runs, and takes it back if it is needed", async (t) => {
    let running = 1;
    const fleet = await commandFleet(
      t,
      { cwd: standIns().dir, command: ["sleep", "120"] },
      { runningJobs: () => running },
    );
    await fleet.resize(1);
    await fleet.settled(1);
    await fleet.resize(0);
    assert.match(fleet.warnings()[0], /TERM would kill a worker's job, so it stays until it is idle/);
    await fleet.resize(1);
    assert.deepEqual(await fleet.count(), { starting: 0, ready: 1, retiring: 0, startupsSeconds: [], troubles: [] });
    running = 0;
    await fleet.resize(0);
    await fleet.settled(0);
    assert.equal(fleet.warnings().length, 1);
  });
});

describe("a command fleet whose workers exit", () => {
  it("replaces one that exits cleanly, however often, with no warning", async (t) => {
    const { workers, fleet } = await fleetOf(t, 1);
    for (let round = 0; round < 4; round++) {
      const [pid] = workers.running();
      workers.write(`${pid}.exit`, "0");
      await until(() => workers.running().some((each) => each !== pid));
      assert.deepEqual((await fleet.settled(1)).troubles, []);
    }
    assert.deepEqual(fleet.warnings(), []);
  });

  it("reports a crash loop with its cause, tries one worker at a time, and recovers", async (t) => {
    const workers = standIns({ broken: "no database at postgres://shop:hunter2@db, with key 0123456789" });
    const fleet = await commandFleet(t, { cwd: workers.dir, env: { APP_KEY: "0123456789" } });
    await fleet.resize(4);
    const { starting, troubles } = await fleet.counted((count) => count.troubles.length > 0);
    assert.equal(starting, 4);
    assert.equal(troubles[0].kind, "crash-loop");
    assert.match(
      troubles[0].cause,
      /code 3, after printing "Error: no database at postgres:\/\/shop:\*\*\*@db, with key \*\*\*"$/,
    );
    assert.doesNotMatch(JSON.stringify(fleet.logs), /hunter2|0123456789/);
    assert.ok(workers.started().length <= 4 + 3, `${workers.started().length} starts`);
    workers.remove("broken");
    await fleet.settled(4);
    fleet.skip(30);
    await fleet.counted((count) => count.troubles.length === 0);
  });

  it("names a program that cannot be started", async (t) => {
    const fleet = await commandFleet(t, { cwd: standIns().dir, command: ["no-such-worker"] });
    await fleet.resize(2);
    const { troubles } = await fleet.counted((count) => count.troubles.length > 0);
    assert.match(troubles[0].cause, /cannot start no-such-worker: it is not on the PATH/);
  });

  it("stops what a crashed worker leaves behind", async (t) => {
    const workers = standIns();
    const command = ["sh", "-c", '"$@" & until [ -e crash ]; do sleep 0.05; done; rm crash; exit 1', "sh", ...STAND_IN];
    const fleet = await commandFleet(t, { cwd: workers.dir, command });
    await fleet.resize(1);
    await fleet.settled(1);
    const pid = await until(() => workers.running()[0]);
    workers.write("crash", "");
    await until(() => !isAlive(pid));
    await fleet.settled(1);
  });
});

describe("a command fleet", () => {
  it("gives its workers their folder, variables and ids, and logs what they print", async (t) => {
    const config = { command: [...STAND_IN, "w-{worker}", "$HOME; *"], env: { SHOP: "a b" } };
    const { workers, fleet, pids } = await fleetOf(t, 2, config);
    const [first, second] = pids.map((pid) => JSON.parse(workers.notes(pid)[0]));
    assert.match(first.args[0], /^w-[0-9a-f]{8}$/);
    assert.notEqual(first.args[0], second.args[0]);
    assert.deepEqual([first.args[1], first.shop], ["$HOME; *", "a b"]);
    workers.write(`${pids[0]}.print`, "héllo\n");
    await until(() => fleet.logs.length > 0);
    assert.deepEqual(fleet.logs, [{ level: "info", message: "héllo", queue: "work", pid: pids[0] }]);
  });

  it("counts those that wait for their turn to load as starting, and tells what loading takes of the CPU", async (t) => {
    const workers = standIns({ load: "" });
    const command = ["sh", "-c", 'touch $$.log; while [ -e load ]; do :; done; exec "$@"', "sh", ...STAND_IN];
    const fleet = await commandFleet(t, { cwd: workers.dir, command });
    await fleet.resize(5);
    assert.equal((await fleet.count()).starting, 5);
    await until(() => fleet.usage().startingCores > 0.05);
    workers.remove("load");
    await fleet.settled(5);
    await until(() => fleet.usage().startingCores === 0);
  });

  it("replaces every worker on a restart, and lets a running job finish", async (t) => {
    const { workers, fleet, pids } = await fleetOf(t, 2);
    workers.write(`${pids[0]}.job`, "");
    await fleet.restart();
    await fleet.counted(({ ready, retiring }) => ready === 2 && retiring === 1);
    assert.deepEqual(pids.filter(isAlive), [pids[0]]);
    workers.remove(`${pids[0]}.job`);
    await fleet.settled(2);
    assert.equal(workers.started().length, 4);
  });

  it("gives up only one worker to a restart onto broken code", async (t) => {
    const { workers, fleet, pids } = await fleetOf(t, 3);
    workers.write("broken", "bad deploy");
    await assert.rejects(fleet.restart(), /the remaining old ones stay: one exited with code 3.*bad deploy/);
    await fleet.counted(({ troubles }) => troubles.length > 0);
    assert.equal(pids.filter(isAlive).length, 2);
  });

  it("leaves a job that outlasts the shutdown to finish, and the next manager does not signal it again", async (t) => {
    const options = { queue: { workers: { shutdownSeconds: 0.1 } } };
    const { workers, fleet, pids } = await fleetOf(t, 1, {}, options);
    workers.write(`${pids[0]}.job`, "");
    workers.write(`${pids[0]}.print`, "before\n");
    await until(() => workers.notes(pids[0]).includes("printed"));
    await fleet.close(new AbortController().signal);
    assert.deepEqual(fleet.warnings(), ["leaving 1 worker to finish and exit alone"]);
    workers.write(`${pids[0]}.print`, "after\n");

    const next = await commandFleet(t, { cwd: workers.dir });
    assert.deepEqual(await next.count(), { starting: 0, ready: 0, retiring: 1, startupsSeconds: [], troubles: [] });
    await until(() => next.logs.some(({ message }) => message === "after"));
    assert.ok(!next.logs.some(({ message }) => message === "before"));
    workers.remove(`${pids[0]}.job`);
    await next.settled(0);
    assert.equal(termsOf(workers, pids[0]), 1);
  });
});
