import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import {
  chmodSync,
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  statSync,
  writeFileSync,
  writeSync,
} from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { describe, it } from "node:test";
import { resolveConfig } from "../../src/config/resolve.ts";
import { CeleryPause } from "../../src/fleets/command/celery-pause.ts";
import { launchOf } from "../../src/fleets/command/launch.ts";
import { Output } from "../../src/fleets/command/output.ts";
import { StartPacing } from "../../src/fleets/command/pacing.ts";
import { digest, Records } from "../../src/fleets/command/records.ts";
import { laravelJobsAfter } from "../../src/fleets/command/systems.ts";
import { commandLinesByPs, eventLoopOf } from "../../src/runtime/process-details.ts";
import { identify } from "../../src/runtime/processes.ts";
import { seededRandom } from "../../src/simulator/random.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { folder, needs, until } from "../support/basics.ts";
import { atEnd } from "../support/manager.ts";
import { commandFleet, isAlive, STAND_IN, standIns } from "./support.ts";

describe("the records of an earlier manager", () => {
  /** A process of the test's own, and a record of it as a manager with that name would have left. */
  async function leftBehind(t, { owner = "99999999-gone", record = (usual) => JSON.stringify(usual) } = {}) {
    const workers = standIns();
    const { folder: dir } = new Records(workers.dir, "work");
    mkdirSync(dir, { recursive: true, mode: 0o700 });
    const output = openSync(join(dir, "w1.log"), "a");
    const child = spawn(STAND_IN[0], STAND_IN.slice(1), {
      cwd: workers.dir,
      detached: true,
      stdio: ["ignore", output, output],
    });
    atEnd(t, () => child.kill("SIGKILL"));
    closeSync(output);
    await until(() => workers.running().length === 1);
    const launch = launchOf({ command: STAND_IN, cwd: workers.dir }).fingerprint();
    writeFileSync(join(dir, `w1.${owner}.json`), record({ leader: identify(child.pid), launch, signalled: [] }));
    return { workers, dir, pid: child.pid, open: () => commandFleet(t, { cwd: workers.dir }) };
  }

  it("give its workers to one fleet only, and not to one that is only checked", async (t) => {
    const { workers, pid, open } = await leftBehind(t);
    const [checked, first, second] = [await open(), await open(), await open()];
    await checked.check();
    await checked.close(new AbortController().signal);
    assert.deepEqual([(await first.count()).ready, (await second.count()).ready], [1, 0]);
    assert.ok(first.usage().memoryMb > 1, "it is no descendant of this manager, so the host's reading misses it");
    await first.resize(1);
    assert.deepEqual(workers.started(), [pid]);
    await first.resize(0);
    await first.settled(0);
    assert.ok(!isAlive(pid));
  });

  for (const [whose, change] of Object.entries({
    "a stranger that has been given the pid": {
      record: (usual) => JSON.stringify({ ...usual, leader: { ...usual.leader, started: "earlier" } }),
    },
    "a manager that still runs": { owner: `${process.ppid}-${digest(identify(process.ppid).started)}` },
  })) {
    it(`lead to no signal for the process of ${whose}`, async (t) => {
      const { workers, pid, open } = await leftBehind(t, change);
      const fleet = await open();
      assert.equal((await fleet.count()).ready, 0);
      await fleet.resize(0);
      await fleet.close(AbortSignal.abort());
      workers.write(`${pid}.print`, "still here\n");
      await until(() => workers.notes(pid).includes("printed"));
      assert.ok(!workers.notes(pid).includes("TERM"));
    });
  }

  it("find a worker that it had no time to record, and replace one whose command is not known to be today's", async (t) => {
    const { workers, dir, pid, open } = await leftBehind(t, { record: () => "" });
    const fleet = await open();
    assert.equal((await fleet.count()).retiring, 1);
    await fleet.settled(1);
    assert.ok(!isAlive(pid) && workers.running().length === 1);
    await fleet.close(new AbortController().signal);
    assert.ok(!existsSync(dir), "no file is left");
  });

  it("are refused in a folder that others can write to", async (t) => {
    const { dir, open } = await leftBehind(t);
    chmodSync(dirname(dir), 0o777);
    try {
      const fleet = await open();
      await assert.rejects(fleet.count(), /must be a folder that only this user can use/);
      assert.match((await fleet.check())[0].cause, /temporary folder cannot be used/);
      assert.equal(readdirSync(dir).length, 2);
    } finally {
      chmodSync(dirname(dir), 0o700);
    }
  });
});

describe("a worker's output", () => {
  function outputOf(t) {
    const [path, clock, lines] = [join(folder(), "out"), new VirtualClock(), []];
    const output = new Output(path, clock, (text) => text);
    output.log = (line) => lines.push(line);
    atEnd(t, () => output.close());
    const print = (bytes) => {
      writeSync(output.descriptor, bytes);
      output.read();
    };
    return { path, clock, lines, output, print };
  }

  it("comes whole and in order, wherever its writes end, while the file stays small", async (t) => {
    const { path, clock, lines, print } = outputOf(t);
    const random = seededRandom(7);
    const wanted = Array.from({ length: 2500 }, (_, index) => `${index} ${"é€😀".repeat(random() * 300)}.`);
    const bytes = new TextEncoder().encode(`${wanted.join("\r\n")}\n`);
    for (let at = 0; at < bytes.length; await clock.advance(1)) {
      const end = at + 1 + Math.floor(random() * 20_000);
      print(bytes.subarray(at, end));
      at = end;
      assert.ok(statSync(path).size <= 2 * 1024 * 1024);
    }
    assert.ok(bytes.length > 3 * 1024 * 1024);
    assert.equal(
      wanted.findIndex((line, index) => line !== lines[index]),
      -1,
    );
  });

  it("is cut in a flood, which the log says", async (t) => {
    const { path, clock, lines, print } = outputOf(t);
    print("flood\n".repeat(1_000_000));
    assert.deepEqual([lines.length, statSync(path).size], [501, 0]);
    assert.match(lines.at(-1), /^\(5,?99\d,?\d+ bytes of output left out/);
    await clock.advance(1);
    print("calm\n");
    assert.equal(lines.at(-1), "calm");
  });

  it("loses its colours, the rest of a very long line, and nothing of an unfinished last one", (t) => {
    const { lines, output, print } = outputOf(t);
    for (const text of ["\x1b[32mgreen\x1b[0m\n\n", "x".repeat(50_000), "x".repeat(50_000), "x\nnext\nlast"])
      print(text);
    output.read(true);
    assert.deepEqual(lines, ["green", `${"x".repeat(3999)}…`, "next", "last"]);
  });

  it("shows whether queue:work has a job, in each of Laravel's forms", () => {
    const lines = {
      "[2030-01-01 10:00:00][a1] Processing: App\\Jobs\\Mail": 1,
      "[2030-01-01 10:00:01][a1] Processed:  App\\Jobs\\Mail": 0,
      "[2030-01-01 10:00:01][a1] Failed:     App\\Jobs\\Mail": 0,
      "  2030-01-01 10:00:00 App\\Jobs\\Mail ............ RUNNING": 1,
      "  2030-01-01 10:00:00 App\\Jobs\\AVeryLongName  RUNNING": 1,
      "  2030-01-01 10:00:01 App\\Jobs\\Mail ....... 12.05ms DONE": 0,
      "  2030-01-01 10:00:01 App\\Jobs\\Mail a1 redis default ... 1m 3s 24.5MB FAIL": 0,
      '{"level":"info","job":"Mail","status":"starting"}': 1,
      '{"level":"warning","job":"Mail","status":"released_after_exception"}': 0,
      "The job says that it is DONE": undefined,
    };
    assert.deepEqual(Object.keys(lines).map(laravelJobsAfter), Object.values(lines));
  });
});

describe("the moment for Celery's TERM", needs("python3"), () => {
  /** When a pause comes for a Python program that is asked about every 100 ms, once it is asleep in the way that it names. */
  async function pauseMs(t, code, isAsleep) {
    const child = spawn("python3", ["-c", `import select, time; print(flush=True); ${code}`]);
    atEnd(t, () => child.kill("SIGKILL"));
    await once(child.stdout, "data");
    await until(() => eventLoopOf(child.pid).isAsleep === isAsleep);
    const pause = new CeleryPause();
    let nowMs = 0;
    while (!pause.hasCome(child.pid, nowMs)) nowMs += 100;
    return nowMs;
  }

  it("is when its event loop has been asleep for 200 ms", async (t) => {
    assert.equal(await pauseMs(t, "select.epoll().poll(60)", true), 200);
  });

  it("is put off for 5 s at most while it does something else", async (t) => {
    assert.equal(await pauseMs(t, "time.sleep(60)", false), 5000);
  });
});

describe("starts after failures", () => {
  it("wait twice as long each time, up to 30 s, and are a crash loop from the third", async () => {
    const clock = new VirtualClock();
    const pacing = new StartPacing(clock);
    const rounds = [];
    for (let round = 0; round < 9; round++) {
      const startedAtMs = clock.elapsedMs();
      await clock.advance(0.125);
      for (let worker = 0; worker < 5; worker++) pacing.noteFailure(startedAtMs, "it broke");
      while (!pacing.mayStart) await clock.advance(0.125);
      rounds.push(`${(clock.elapsedMs() - pacing.lastFailureMs) / 1000}${pacing.troubles().length > 0 ? "!" : ""}`);
    }
    assert.equal(rounds.join(" "), "0.25 0.5 1! 2! 4! 8! 16! 30! 30!");
    await clock.advance(120);
    assert.deepEqual(pacing.troubles(), []);
  });

  it("come once a second for a command that exits at once with 0, which is reported in the end", async () => {
    const clock = new VirtualClock();
    const pacing = new StartPacing(clock);
    while (pacing.troubles().length === 0) {
      if (pacing.mayStart) pacing.noteEmptyRun(clock.elapsedMs());
      await clock.advance(0.25);
    }
    assert.equal(clock.elapsedMs(), 9250);
    pacing.noteReady();
    assert.deepEqual(pacing.troubles(), []);
  });
});

describe("a command fleet's config", () => {
  it("is refused with the cause", () => {
    for (const [fleet, problem] of [
      [{ command: "php artisan queue:work" }, /fleet\.command: must be the program and its arguments as a list/],
      [{ command: [] }, /fleet\.command: must start with a program/],
      [{ command: ["php", "a\0b"] }, /fleet\.command\.1: cannot hold a NUL/],
      [{ command: ["php"], env: { "A=B": "c" } }, /is not a variable's name/],
      [{ command: ["php"], cwdd: "." }, /did you mean "cwd"/],
    ]) {
      const work = { observe: { read: () => ({ waiting: 0 }) }, fleet: { type: "command", ...fleet } };
      assert.throws(() => resolveConfig({ queues: { work } }), problem);
    }
  });

  it("is checked for what would keep it from working", async (t) => {
    const cwd = folder({ php: "", sidekiq: "", celery: "", "app/artisan": "" });
    for (const name of ["php", "sidekiq", "celery"]) chmodSync(join(cwd, name), 0o755);
    const app = join(cwd, "app");
    for (const [config, cause] of [
      [{ command: ["php", "artisan", "queue:work", "--sleep", "0.1"], cwd: app }, /^$/],
      [{ command: ["php"], cwd: join(cwd, "gone") }, /^there is no folder/],
      [{ command: ["php artisan"] }, /^there is no program "php artisan"/],
      [{ command: ["./php", "artisan"] }, /^there is no artisan in/],
      [{ command: ["php", "artisan", "queue:work"], cwd: app }, /^an idle worker looks for a job only every 3 s/],
      [{ command: ["sidekiq", "-c", "5"] }, /^the command's concurrency is 5, but workers.concurrency is 1$/],
      [{ command: ["celery", "worker", "--concurrency=1", "--detach"] }, /^its workers detach[^,]*, so[^,]*$/],
    ]) {
      const fleet = await commandFleet(
        t,
        { cwd, env: { PATH: cwd }, ...config },
        { queue: { sla: { targetSeconds: 10 } } },
      );
      assert.match((await fleet.check()).map((finding) => finding.cause).join(), cause);
    }
  });
});

it("reads command lines through ps, as on macOS", () => {
  assert.match(commandLinesByPs().get(process.pid), /bun|deno|node/);
});
