import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import process from "node:process";
import { describe, it } from "node:test";
import * as fc from "fast-check";
import { loadConfig } from "../../src/config/load.ts";
import { resolveConfig } from "../../src/config/resolve.ts";
import { folder } from "../support/basics.ts";

const resolve = (input, options = {}) => resolveConfig(input, { environment: {}, file: "app.json", ...options });
const queueOf = (queue, rest = {}) => resolve({ ...rest, queues: { q: queue } }).queues[0];
const load = (name, content) => loadConfig({ file: join(folder({ [name]: content }), name), environment: {} });

describe("profiles", () => {
  const expected = {
    critical: [10, 99, 5, 50, "aggressive", 5],
    "high-volume": [20, 95, 3, 40, "moderate", 3],
    balanced: [30, 95, 1, 10, "moderate", 3],
    bursty: [60, 90, 0, 100, "aggressive", 3],
    background: [300, 95, 0, 5, "hint", 3],
    exclusive: [60, 95, 1, 1, "none", 3],
  };
  for (const [profile, values] of Object.entries(expected)) {
    it(`${profile} has its target, bounds, forecast and tries`, () => {
      const { sla, workers, scaling, jobs } = queueOf(profile).config;
      assert.deepEqual(
        [sla.targetSeconds, sla.percentile, workers.min, workers.max, scaling.forecast, jobs.tries],
        values,
      );
    });
  }

  it("give way to what is set for all queues, and that to what is set for one", () => {
    const shared = { sla: { targetSeconds: 7, percentile: 80 }, jobs: { keepFailed: { count: 5 } } };
    const { config, origins } = queueOf(
      { profile: "critical", sla: { percentile: 70 }, jobs: { keepFailed: { seconds: 6 } } },
      shared,
    );
    assert.deepEqual(
      [config.sla.targetSeconds, config.sla.percentile, config.jobs.keepFailed],
      [7, 70, { count: 5, seconds: 6 }],
    );
    assert.deepEqual(
      [origins["sla.targetSeconds"], origins["workers.min"], origins["jobs.leaseSeconds"]],
      ["config", "profile", undefined],
    );
  });

  it("let one bound move the other, and keep an exclusive queue at one worker", () => {
    assert.equal(queueOf({ profile: "critical", workers: { max: 2 } }).config.workers.min, 2);
    assert.equal(queueOf({ workers: { min: 25 } }).config.workers.max, 25);
    const { workers, jobs } = queueOf("exclusive", {
      workers: { max: 9, concurrency: 9 },
      jobs: { maxActive: 9 },
    }).config;
    assert.deepEqual([workers.max, workers.concurrency, jobs.maxActive], [1, 1, 1]);
  });
});

describe("a wrong config", () => {
  const cases = [
    [{ queus: {} }, 'app.json: queus is not a known key; did you mean "queues"?'],
    [
      { queues: { a: { sla: { target: 5 } } } },
      'app.json: queues.a.sla.target is not a known key; did you mean "targetSeconds"?',
    ],
    [{ queues: { a: { workers: { min: 12, max: 10 } } } }, "app.json: queues.a.workers.min (12) is above max (10)"],
    [{ queues: { a: { rateLimit: {} } } }, /queues\.a\.rateLimit is not a known key; did you mean "jobs\.rateLimit"/],
    [{ log: { colour: true } }, "app.json: log.colour is not a known key; the keys are level, format"],
    [{ jobs: { rateLimit: { max: 1 } } }, "app.json: jobs.rateLimit.perSeconds is missing"],
    [{ queues: { a: "critcal" } }, /queues\.a: expected one of "critical"/],
    [{ queues: { "a b": {} } }, /queues\.a b: a queue name is 1 to 100 letters/],
    [{ queues: { a: { workers: { max: "ten" } } } }, /queues\.a\.workers\.max: expected number/],
    [{ queues: { a: { scaling: { strategy: "fast" } } } }, /queues\.a\.scaling\.strategy: expected one of "deadline"/],
    [{ queues: { a: { sources: ["x"] }, b: { sources: ["x"] } } }, /both use "x"/],
    [{ queues: { a: { profile: "exclusive", workers: { max: 2 } } } }, /one job at a time/],
    [{ queues: { a: { profile: "exclusive", jobs: { maxActive: 2 } } } }, /one job at a time/],
    [
      { queues: { a: "critical", b: "critical" }, limits: { maxWorkers: 9 } },
      /limits\.maxWorkers \(9\) is below the queues' minimums \(10 in all\)/,
    ],
    [{ queues: { a: { observe: true } } }, /observe needs a Redis store/],
    [
      { store: "mysql://user:hunter2@db" },
      "app.json: store: must be sqlite:PATH, postgres://…, redis://… or rediss://…",
    ],
    [[], /expected object/],
  ];
  for (const [input, message] of cases) {
    it(`is refused: ${message}`, () => assert.throws(() => resolve(input), { kind: "config", message }));
  }

  it("never gets past the schema as anything but a config error", async () => {
    const key = fc.constantFrom(
      "queues",
      "store",
      "server",
      "workers",
      "min",
      "sla",
      "a",
      "policies",
      "type",
      "constructor",
      "recurring",
      "alerts",
    );
    const property = fc.property(fc.object({ key, maxDepth: 4 }), (input) => {
      try {
        assert.ok(resolve(input).queues.length > 0);
      } catch (error) {
        assert.equal(error.kind, "config", error.stack);
      }
    });
    await fc.assert(property, { seed: 2, numRuns: 500 });
  });
});

describe("the environment and flags", () => {
  const environment = {
    MILLRACE_PORT: "8000",
    MILLRACE_STORE: "sqlite:env.db",
    MILLRACE_LIMITS: "Off",
    MILLRACE_TOKEN: "",
  };

  it("beat the file, and flags beat the environment", () => {
    const file = { server: { port: 7000, token: "from-file" }, handlers: "./jobs.ts" };
    const config = resolve(file, { environment, baseDir: "/srv/app" });
    assert.deepEqual([config.server.port, config.server.token, config.limits.enabled], [8000, "from-file", false]);
    assert.deepEqual([config.handlers, config.store.path], ["/srv/app/jobs.ts", join(process.cwd(), "env.db")]);
    const flags = [{ path: ["server", "port"], value: 9000, source: "--port" }];
    assert.equal(resolve(file, { environment, flags }).server.port, 9000);
  });

  it("are named when they are wrong", () => {
    assert.throws(() => resolve({}, { environment: { MILLRACE_PORT: "http" } }), {
      message: /^MILLRACE_PORT: server\.port: expected number/,
    });
  });

  it("set the alert cooldown under either name", () => {
    const cooldown = (variables) => resolve({}, { environment: variables }).alerts.cooldownSeconds;
    assert.equal(cooldown({}), 300);
    assert.equal(cooldown({ QUEUE_AUTOSCALE_ALERT_COOLDOWN: "60" }), 60);
    assert.equal(cooldown({ QUEUE_AUTOSCALE_ALERT_COOLDOWN: "60", MILLRACE_ALERT_COOLDOWN: "5" }), 5);
  });
});

describe("letter case", () => {
  it("does not matter in a word from a fixed list, and is kept in the user's own text", () => {
    const fleet = { type: "Command", command: ["Bursty"] };
    const observe = { type: "LARAVEL", url: "redis://cache.test", queue: "Critical" };
    const input = {
      log: { level: "WARN" },
      queues: { Bursty: "Bursty", own: { workers: { isolation: "Process" } }, theirs: { observe, fleet } },
      recurring: [{ queue: "Bursty", name: "Skip", cron: "0 9 * * *", missed: "Skip", data: { missed: "Skip" } }],
    };
    const before = structuredClone(input);
    const { log, queues, recurring } = resolve(input);
    const [bursty, own, theirs] = queues;
    assert.deepEqual([log.level, bursty.config.profile, own.config.workers.isolation], ["warn", "bursty", "process"]);
    assert.deepEqual([theirs.reader.type, theirs.fleet.type, recurring[0].missed], ["laravel", "command", "skip"]);
    assert.deepEqual(
      [bursty.config.name, theirs.fleet.command, recurring[0].name, recurring[0].data],
      ["Bursty", ["Bursty"], "Skip", { missed: "Skip" }],
    );
    assert.deepEqual(input, before);
  });

  it("is kept in an instance of the user's own class, which keeps its methods", () => {
    class OwnFleet {
      type = "Kubernetes";
      count() {
        return 0;
      }
      resize() {}
    }
    const fleet = new OwnFleet();
    const { queues } = resolve({
      queues: { theirs: { observe: { type: "laravel", url: "redis://cache.test" }, fleet } },
    });
    assert.equal(queues[0].fleet, fleet);
  });
});

describe("config files", () => {
  it("that are empty are called so", () => assert.rejects(load("c.json", " \r\n"), /c\.json: is empty/));

  const json = '{\r\n  // the port\r\n  "server": { "port": 7001, },\r\n}\r\n';

  it("are read as people save them", async () => {
    const files = [
      ["c.json", `\ufeff${json}`],
      ["C.JSON", Buffer.from(`\ufeff${json}`, "utf16le")],
      ["c.ts", "\ufeffconst port: number = 7001;\r\nexport default { server: { port } };"],
      ["c.mjs", "export default { server: { port: 7001 } };"],
    ];
    for (const [name, content] of files) assert.equal((await load(name, content)).server.port, 7001, name);
  });

  it("are refused with the file and cause, and no secret", async () => {
    await assert.rejects(load("c.json", '{\n"server": { "token": hunter2 }}'), {
      message: /c\.json: line 2 is not valid JSON: invalid symbol at column 22$/,
    });
    await assert.rejects(load("c.json", '{"queues": {"a": {},\n"a": {}}}'), {
      message: /c\.json: line 2 sets queues\.a a second time$/,
    });
    await assert.rejects(load("c.json", "[".repeat(100_000)), { message: /nests more than 100 levels/ });
    await assert.rejects(load("c.mjs", "export const config = {};"), { message: /c\.mjs: has no default export/ });
    await assert.rejects(load("c.yaml", "store: x"), { message: /must end in \.ts, \.js or \.json/ });
    await assert.rejects(loadConfig({ file: "missing.json" }), {
      kind: "config",
      message: /^missing\.json: there is no such file/,
    });
  });
});

test("a recurring job's data is refused where JSON would change it", async () => {
  const recurring = (data) => `{"recurring":[{"cron":"@daily","queue":"default","name":"a", /* " */ "data":${data}}]}`;
  const file = join(folder({ "c.json": recurring('{"id":9007199254740993}') }), "c.json");
  await assert.rejects(loadConfig({ file, environment: {} }), /recurring\.0\.data\.id is 9007199254740993/);
  const entry = { cron: "@daily", queue: "default", name: "a", data: { seen: new Map() } };
  assert.throws(() => resolveConfig({ recurring: [entry] }), /recurring\.0\.data.*seen.*Map/);
});
