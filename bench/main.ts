// `bun run bench [SECTION…] [--rounds N]`: millrace and its peers, turn about, each run in a new process.
import { execFileSync } from "node:child_process";
import { availableParallelism, cpus, loadavg } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { describeRuntime } from "../src/runtime/runtime.ts";
import { count } from "../src/util/text.ts";
import { formatNumber } from "../src/util/units.js";
import type { CaseName, OptionsOf } from "./case.ts";
import type { Payload } from "./payloads.ts";
import { startPostgres } from "./postgres.ts";
import { median } from "./support.ts";

type Runs = Record<string, number>[];

const { values, positionals } = parseArgs({
  options: { rounds: { type: "string", default: "5" } },
  allowPositionals: true,
});
const CASE = fileURLToPath(new URL("./case.ts", import.meta.url));

/** The arguments with which case.ts runs that case. */
function caseOf<Name extends CaseName>(name: Name, options: OptionsOf<Name>): string[] {
  return [name, JSON.stringify(options ?? {})];
}

function turnAboutCases(cases: string[][], rounds = Number(values.rounds)): Runs[] {
  const runs = cases.map((): Runs => []);
  for (let round = 0; round < rounds; round++) {
    cases.forEach((each, index) => {
      const args = [...process.execArgv, CASE, ...each];
      runs[index]?.push(
        JSON.parse(execFileSync(process.execPath, args, { encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] })),
      );
    });
  }
  return runs;
}

function turnAbout<Name extends CaseName>(name: Name, sides: OptionsOf<Name>[], rounds?: number): Runs[] {
  return turnAboutCases(
    sides.map((options) => caseOf(name, options)),
    rounds,
  );
}

const column = (runs: Runs = [], key: string) => runs.map((run) => run[key] ?? Number.NaN);

/** The median, then the least and the greatest. */
function spread(runs: Runs | undefined, key: string, decimals = 0): string {
  const all = column(runs, key);
  const [middle, least, greatest] = [median(all), Math.min(...all), Math.max(...all)].map((each) =>
    formatNumber(each, decimals),
  );
  return `${middle} (${least}–${greatest})`;
}

function ratio(ours: Runs | undefined, theirs: Runs | undefined, key: string): string {
  return (median(column(ours, key)) / median(column(theirs, key))).toFixed(2);
}

function table(title: string, head: string[], rows: string[][]): void {
  console.log(`\n${title}\n`);
  for (const row of [head, head.map(() => "---"), ...rows]) console.log(`| ${row.join(" | ")} |`);
}

const STORES = [
  { side: "sqlite", label: "SQLite", jobs: 200_000 },
  { side: "redis", label: "Redis", jobs: 40_000 },
  { side: "postgres", label: "Postgres", jobs: 100_000 },
] as const;
const DRAIN = { workers: 1, slots: 100, isPaused: true };

/** A table of rates, each with its ratio to that of `base`, and what the rate cost. */
function rateTable(title: string, rows: [label: string, runs?: Runs][], base?: Runs, decimals = 0): void {
  table(
    title,
    ["", "Jobs a second", "Ratio", "API p99 (ms)", "Peak memory (MB)"],
    rows.map(([label, runs]) => [
      label,
      spread(runs, "rate", decimals),
      ratio(runs, base, "rate"),
      runs?.[0]?.apiP99 === undefined ? "" : formatNumber(median(column(runs, "apiP99"))),
      formatNumber(median(column(runs, "peakMb"))),
    ]),
  );
}

function drainSection(payload: Payload): void {
  const [bullmq, sqlite, redis, postgres, bunqueue, plainjob] = turnAboutCases([
    caseOf("drain", { ...DRAIN, payload, side: "bullmq", jobs: 40_000 }),
    caseOf("drain", { ...DRAIN, payload, side: "sqlite", jobs: 200_000 }),
    caseOf("drain", { ...DRAIN, payload, side: "redis", jobs: 40_000 }),
    caseOf("drain", { ...DRAIN, payload, side: "postgres", jobs: 60_000 }),
    caseOf("embedded", { payload, side: "bunqueue", slots: 100, batchSize: 100, jobs: 5000 }),
    caseOf("embedded", { payload, side: "plainjob", slots: 100, jobs: 20_000 }),
  ]);
  rateTable(
    `${payload === "real" ? "Jobs with 1.1 KB of data and a result each" : "Empty jobs"}, held by a pause and drained with 100 slots`,
    [
      ["BullMQ Worker", bullmq],
      ["millrace on SQLite", sqlite],
      ["millrace on Redis", redis],
      ["millrace on Postgres", postgres],
      ["bunqueue", bunqueue],
      ["plainjob", plainjob],
    ],
    bullmq,
  );
}

const SECTIONS: Record<string, () => void | Promise<void>> = {
  real: () => drainSection("real"),
  empty: () => drainSection("empty"),
  path() {
    const load = { producers: 50, slots: 100, jobs: 30_000 };
    const ways = [
      ["straight on the store", { via: "store" }],
      ["through one HTTP client", { via: "http" }],
      ["through an HTTP client each", { via: "http", clients: load.producers }],
    ] as const;
    const ours = STORES.flatMap(({ side, label }) =>
      ways.map(([how, options]) => ({ label: `${label}, ${how}`, options: { ...load, side, ...options } })),
    );
    const [bullmq, ...runs] = turnAbout("wholePath", [
      { ...load, side: "bullmq" },
      ...ours.map(({ options }) => options),
    ]);
    rateTable(
      "50 producers that each add one job at a time, while 100 slots drain. Every enqueue is synced.",
      [["BullMQ", bullmq], ...ours.map(({ label }, index): [string, Runs?] => [label, runs[index]])],
      bullmq,
    );
  },
  drain() {
    const [sqliteOne, bullmqOne, redisThreads, bullmqThreads] = turnAbout("drain", [
      { side: "sqlite", workers: 1, slots: 1, jobs: 40_000 },
      { side: "bullmq", workers: 1, slots: 1, jobs: 20_000 },
      { side: "redis", workers: 4, slots: 1, jobs: 20_000 },
      { side: "bullmq-threads", workers: 4, slots: 1, jobs: 20_000 },
    ]);
    rateTable(
      "Empty jobs, one at a time",
      [
        ["BullMQ Worker", bullmqOne],
        ["millrace on SQLite", sqliteOne],
      ],
      bullmqOne,
    );
    rateTable(
      "Empty jobs in 4 threads, one at a time in each",
      [
        ["BullMQ's worker threads", bullmqThreads],
        ["millrace on Redis", redisThreads],
      ],
      bullmqThreads,
    );
  },
  keys() {
    table(
      "Empty jobs a second with 100 slots, and their ratio to jobs without a key",
      [
        "",
        "No key",
        "10 keys",
        "1,000 keys",
        "1,000 keys, 2 at once each",
        "A key for each job",
        "1,000 keys, shuffled",
        "The same, added 200 at a time",
      ],
      STORES.map(({ side, label, jobs }) => {
        const spreads = [
          {},
          { keys: 10 },
          { keys: 1000 },
          { keys: 1000, maxActive: 2 },
          { keys: jobs },
          { keys: 1000, isShuffled: true },
          { keys: 1000, isShuffled: true, jobsPerAdd: 200 },
        ];
        const [plain, ...keyed] = turnAbout(
          "drain",
          spreads.map((keys) => ({ side, jobs, workers: 1, slots: 100, ...keys })),
        );
        return [
          label,
          spread(plain, "rate"),
          ...keyed.map((runs) => `${spread(runs, "rate")}: ${ratio(runs, plain, "rate")}`),
        ];
      }),
    );
    table(
      "Behind one key's 5,000 jobs of 50 ms on 10 slots, one job from each of 100 other keys",
      ["", "Their longest wait (ms)", "Most of the one key's at once"],
      STORES.flatMap(({ side, label }) =>
        turnAbout("fairness", [{ side }, { side, maxActive: 3 }]).map((runs, index) => [
          index === 0 ? label : `${label}, 3 at once each`,
          spread(runs, "longestWaitMs"),
          spread(runs, "mostAtOnce"),
        ]),
      ),
    );
    const keyCounts = [10, 1000, 100_000];
    table(
      "A claim of 5 jobs and a reading of the queue, in ms, with 200,000 jobs and a cap of 1 (one run)",
      ["", ...keyCounts.map((keys) => count(keys, "key"))],
      STORES.flatMap(({ side, label }) =>
        [false, true].map((areFull) => [
          areFull ? `${label}, all but 5 keys at their cap` : label,
          ...turnAbout(
            "keyCosts",
            keyCounts.map((keys) => ({ side, keys, areFull })),
            1,
          ).map((runs) => ["claimMs", "readingMs"].map((key) => formatNumber(median(column(runs, key)), 2)).join(", ")),
        ]),
      ),
    );
  },
  async postgres() {
    const server = await startPostgres();
    const jobs = 200_000;
    const drains = [
      ["millrace, 100 slots", { side: "millrace", jobs, slots: 100 }],
      ["millrace, keeping 1,000", { side: "millrace", jobs, slots: 100, keep: 1000 }],
      ["Graphile Worker, 24 slots, local queue of 500", { side: "graphile", jobs, slots: 24, batch: 500 }],
      ["Graphile Worker, 100 slots, local queue of 2,000", { side: "graphile", jobs, slots: 100, batch: 2000 }],
      ["pg-boss, 2 batches of 1,000 at once", { side: "pg-boss", jobs, slots: 2, batch: 1000 }],
      ["pg-boss, 4 batches of 2,000 at once", { side: "pg-boss", jobs, slots: 4, batch: 2000 }],
      ["BullMQ, 100 slots, on 10,000 jobs", { side: "bullmq", jobs: 10_000, slots: 100 }],
    ] as const;
    const rates = turnAbout(
      "postgresDrain",
      drains.map(([, options]) => ({ server, ...options })),
    );
    table(
      "200,000 empty jobs on one Postgres. Enqueues, claims and completions are synced. No completed job is kept, but pg-boss removes its own later.",
      ["", "Jobs a second", "millrace's ratio to it"],
      drains.map(([label], index) => [label, spread(rates[index], "rate"), ratio(rates[0], rates[index], "rate")]),
    );
    const latencies = [
      ["millrace", { side: "millrace" }],
      ["Graphile Worker", { side: "graphile" }],
      ["Graphile Worker, local queue of 500", { side: "graphile", batch: 500 }],
      ["pg-boss, with NOTIFY", { side: "pg-boss", batch: 100 }],
      ["BullMQ", { side: "bullmq" }],
    ] as const;
    const waits = turnAbout(
      "postgresLatency",
      latencies.map(([, options]) => ({ server, slots: 1, ...options })),
    );
    table(
      "Enqueue to handler start on that Postgres, in ms",
      ["", "p50 after 300 jobs", "p99 after 300 jobs", "p50 after 16,300 jobs", "p99 after 16,300 jobs"],
      latencies.map(([label], index) => [
        label,
        ...["earlyP50", "earlyP99", "p50", "p99"].map((key) => spread(waits[index], key, 2)),
      ]),
    );
  },
  workers() {
    const four = { workers: 4, slots: 1, jobs: 20_000 };
    const [onRedis, onSqlite, bullmq] = turnAbout("drain", [
      { side: "redis", isolation: "process", ...four },
      { side: "sqlite", isolation: "process", ...four },
      { side: "bullmq-processes", ...four },
    ]);
    rateTable(
      "Empty jobs in 4 processes, one at a time in each",
      [
        ["BullMQ's sandboxed processors", bullmq],
        ["millrace on Redis", onRedis],
        ["millrace on SQLite", onSqlite],
      ],
      bullmq,
    );
    const [thread, child] = turnAbout("workerCost", [{ isolation: "thread" }, { isolation: "process" }]);
    table(
      "One more worker, with empty handlers",
      ["", "Start to first job done (ms)", "Memory added (MB)", "Resident size (MB)"],
      [
        ["Thread", spread(thread, "startupMs"), spread(thread, "memoryMb", 1), ""],
        ["Process", spread(child, "startupMs"), spread(child, "memoryMb", 1), spread(child, "residentMb")],
      ],
    );
  },
  latency() {
    const rows = [true, false].flatMap((synced) => {
      const runs = turnAbout(
        "latency",
        (["sqlite", "redis", "bullmq"] as const).map((side) => ({ side, synced })),
      );
      const fsync = `appendfsync ${synced ? "always" : "everysec"}`;
      const labels = [
        `millrace, SQLite, durability ${synced ? "full" : "normal"}`,
        `millrace, Redis, ${fsync}`,
        `BullMQ, ${fsync}`,
      ];
      return labels.map((label, index) => [label, spread(runs[index], "p50", 2), spread(runs[index], "p99", 2)]);
    });
    table("Enqueue to handler start, in ms", ["", "p50", "p99"], rows);
  },
  cpu() {
    for (const jobs of [400, 1500]) {
      const [bare, ours] = turnAbout("cpu", [
        { side: "piscina", jobs },
        { side: "millrace", jobs },
      ]);
      rateTable(
        `${formatNumber(jobs)} CPU-bound jobs, one thread a core`,
        [
          ["Bare Piscina", bare],
          ["millrace", ours],
        ],
        bare,
        1,
      );
    }
  },
  backlog() {
    const [small, large] = turnAbout("backlog", [{ jobs: 100_000 }, { jobs: 1_000_000 }]);
    const row = (label: string, key: string, decimals: number) => [
      label,
      spread(small, key, decimals),
      spread(large, key, decimals),
      ratio(large, small, key),
    ];
    table(
      "A backlog on SQLite",
      ["", "100,000", "1,000,000", "Ratio"],
      [row("Jobs a second", "rate", 0), row("Cycle (ms)", "cycleMs", 2), row("Memory (MB)", "rssMb", 0)],
    );
  },
  idle() {
    const [runs] = turnAbout("idle", [{ seconds: 60 }], 1);
    const row = ["cpuPercent", "rssMb"].map((key) => formatNumber(median(column(runs, key)), 2));
    table("Idle for a minute, with 100 queues at zero workers", ["% of a core", "Memory (MB)"], [row]);
  },
  soak() {
    const [runs] = turnAbout("soak", [undefined], 1);
    const tenths = [1, 2, 4, 6, 8, 10];
    const row = (label: string, key: string) => [
      label,
      ...tenths.map((tenth) => formatNumber(median(column(runs, key + tenth)))),
    ];
    const head = ["Jobs so far", ...tenths.map((tenth) => formatNumber(tenth * 100_000))];
    table("A million jobs and 2,000 worker starts", head, [
      row("Memory (MB)", "rssMb"),
      row("Database and WAL (MB)", "fileMb"),
    ]);
  },
  leader() {
    const hostCounts = [1, 10, 100];
    const rows = [10, 100, 1000].map((queues) => {
      const runs = turnAbout(
        "leader",
        hostCounts.map((hosts) => ({ queues, hosts })),
        1,
      );
      return [formatNumber(queues), ...runs.map((each) => formatNumber(median(column(each, "cycleMs"))))];
    });
    table("The leader's cycle on Redis, in ms", ["Queues", ...hostCounts.map((hosts) => count(hosts, "host"))], rows);
  },
};

const unknown = positionals.find((name) => !Object.hasOwn(SECTIONS, name));
if (unknown) {
  console.error(`there is no section ${unknown}; choose from ${Object.keys(SECTIONS).join(", ")}`);
  process.exit(2);
}
console.log(
  `${describeRuntime()}, ${availableParallelism()} cores (${cpus()[0]?.model}), load ${loadavg()[0]?.toFixed(2)}`,
);
console.log(`Median of ${values.rounds} rounds, with the least and the greatest.`);
for (const [name, section] of Object.entries(SECTIONS))
  if (positionals.length === 0 || positionals.includes(name)) await section();
