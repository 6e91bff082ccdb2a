import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { folder } from "../support/basics.ts";
import { cliIn } from "../support/cli.ts";
import { loadWritten } from "./init-support.ts";

const SECRET = "s3cr$et#pass";

/** Runs `init --for` beside these files, and loads the config. Nothing connects to the address in it. */
async function init(system, files) {
  const cli = cliIn(folder(files));
  const said = await cli.ok(["init", "--for", system]);
  const name = readdirSync(cli.cwd).find((file) => file.startsWith("millrace.config."));
  assert.doesNotMatch(said + readFileSync(join(cli.cwd, name), "utf8"), /s3cr/);
  return { said, dir: cli.cwd, ...(await loadWritten(cli.cwd)) };
}

const databasePhp = (prefix) => `<?php return [
  'connections' => ['mysql' => ['prefix' => '']],
  'redis' => [
    'options' => [
      // 'prefix' => 'old_',
      'prefix' => ${prefix},
      'persistent' => false,
    ],
  ],
];`;
const UNDERSCORES = "env('REDIS_PREFIX', Str::slug(env('APP_NAME', 'laravel'), '_').'_database_')";
const HYPHENS = "env('REDIS_PREFIX', Str::slug((string) env('APP_NAME', 'laravel')).'-database-')";

test("Laravel: the address, password, prefix and queue come from the application, at each load", async () => {
  const lines = ['APP_NAME="Café & Co-op"', "QUEUE_CONNECTION=redis", "REDIS_HOST=cache.test", "REDIS_QUEUE={mail}"];
  const { reader, fleet, name, said, dir } = await init("laravel", {
    artisan: "",
    ".env": `\uFEFF${[...lines, `REDIS_PASSWORD='${SECRET}'`, "REDIS_DB=2"].join("\r\n")}`,
    "config/database.php": databasePhp(UNDERSCORES),
  });
  const [url, prefix] = ["redis://cache.test:6379/2", "cafe_co_op_database_"];
  assert.deepEqual(reader, { type: "laravel", url, password: SECRET, prefix, queue: "{mail}" });
  assert.deepEqual([name, fleet.command[4]], ["mail", "--queue={mail}"]);
  assert.doesNotMatch(said, /QUEUE_CONNECTION|no artisan/);

  writeFileSync(join(dir, ".env"), "REDIS_HOST=file.test\nREDIS_PORT=7000\nREDIS_PASSWORD=null\n");
  const deployed = (await loadWritten(dir, { REDIS_HOST: "live.test" })).reader;
  assert.deepEqual([deployed.url, deployed.password], ["redis://live.test:7000/0", undefined]);
});

test("a .env is read alike whatever its line ends", async () => {
  for (const end of ["\n", "\r\n", "\r"]) {
    const lines = ["# the shop", "APP_NAME=Shop", "REDIS_HOST=cache.test", "REDIS_QUEUE=mail", ""];
    const { reader } = await init("laravel", { ".env": lines.join(end), "config/database.php": databasePhp(HYPHENS) });
    const expected = ["redis://cache.test:6379/0", "shop-database-", "mail"];
    assert.deepEqual([reader.url, reader.prefix, reader.queue], expected, JSON.stringify(end));
  }
});

const PREFIXES = [
  ["hyphens", { "config/database.php": databasePhp(HYPHENS) }, "my-shop-database-"],
  ["a fixed one", { "config/database.php": databasePhp("'fixed:'"), ".env": "REDIS_PREFIX=unread" }, "fixed:"],
  ["an empty variable", { "config/database.php": databasePhp(HYPHENS), ".env": "REDIS_PREFIX=" }, undefined],
  // biome-ignore lint/suspicious/noTemplateCurlyInString: this is how a .env file refers to another variable
  ["a variable made of another", { ".env": 'APP_NAME=Shop\nREDIS_PREFIX="${APP_NAME}:"' }, "Shop:"],
  ["an empty name", { ".env": "APP_NAME=" }, "_database_"],
  ["no name", { ".env": "" }, "laravel_database_"],
  ["Laravel 11's own", { "composer.json": '{"require":{"laravel/framework":"^11.0"}}' }, "my_shop_database_"],
  ["Laravel 13's own", { "composer.json": '{"require":{"laravel/framework":"^13.2"}}' }, "my-shop-database-"],
];

test("Laravel: each way to set the prefix is followed", async () => {
  for (const [kind, files, prefix] of PREFIXES) {
    assert.equal((await init("laravel", { ".env": 'APP_NAME="My Shop"', ...files })).reader.prefix, prefix, kind);
  }
});

test("Laravel: TLS and a user are kept, and what needs a person is said", async () => {
  const { reader, said } = await init("laravel", {
    artisan: "",
    ".env": "QUEUE_CONNECTION=database\nREDIS_HOST=tls://cache.test\nREDIS_USERNAME=a@b",
    "composer.json": '{"require":{"laravel/horizon":"^5"}}',
  });
  assert.equal(reader.url, "rediss://a%40b@cache.test:6379/0");
  assert.match(said, /QUEUE_CONNECTION in .env is not redis.*horizon\.php/s);
});

test("Laravel: a prefix made of letters that cannot be respelled here is said to need a check", async () => {
  const isDoubted = async (env) =>
    /check observe\.prefix/.test((await init("laravel", { artisan: "", ".env": env })).said);
  assert.equal(await isDoubted("APP_NAME=Магазин"), true);
  assert.equal(await isDoubted("APP_NAME=Smørrebrød"), true);
  assert.equal(await isDoubted('APP_NAME="Café Straße"'), false);
  assert.equal(await isDoubted("APP_NAME=Магазин\nREDIS_PREFIX=shop_"), false);
});

test("Sidekiq: a concurrency in quotes is read, and one that is not a plain number is said to need a check", async () => {
  const cases = [
    ['concurrency: "12"', 12, false],
    ["timeout: 25", 5, false],
    [':concurrency: <%= ENV.fetch("THREADS", 10) %>', 5, true],
    ["concurrency: 3\nproduction:\n  concurrency: 20", 3, true],
  ];
  for (const [settings, concurrency, isDoubted] of cases) {
    const { workers, said } = await init("sidekiq", { "config/sidekiq.yml": settings });
    assert.deepEqual([workers.concurrency, /not one plain number/.test(said)], [concurrency, isDoubted], settings);
  }
});

test("Sidekiq: the queues and concurrency come from its settings", async () => {
  const { reader, fleet, workers } = await init("sidekiq", {
    Gemfile: "",
    "config/application.rb": "",
    "config/sidekiq.yml":
      ":concurrency: 8 # threads\n:queues:\n  - [critical, 2]\n  # - old\n  - 'default'\n:timeout: 25\n",
    ".env": "REDIS_PROVIDER=JOBS_URL\nJOBS_URL=redis://:s3cret@jobs.test/1",
  });
  assert.deepEqual(reader, { type: "sidekiq", url: "redis://:s3cret@jobs.test/1", queue: ["critical", "default"] });
  assert.deepEqual([fleet.command, workers.concurrency], [["bundle", "exec", "sidekiq", "-c", "8"], 8]);
});

test("Celery: the application, its queue and its program are found, and a password in its code stays there", async () => {
  const files = {
    ".venv/bin/celery": "",
    ".venv/lib/other/celery.py": "Celery()",
    "shop/celery.py": 'app = Celery("shop")',
    "shop/settings.py": 'CELERY_BROKER_URL = "redis://broker.test:6400/3"\nCELERY_TASK_DEFAULT_QUEUE = "work"',
  };
  const { reader, fleet } = await init("celery", files);
  assert.deepEqual(reader, { type: "celery", url: "redis://broker.test:6400/3", queue: "work" });
  assert.match(fleet.command.join(" "), /^\.venv\/bin\/celery -A shop worker -Q work /);
  const { said } = await init("celery", { "tasks.py": 'Celery("a", broker="redis://:s3cret@broker.test")' });
  assert.match(said, /may hold a secret\. Set CELERY_BROKER_URL/);
});

test("BullMQ: the worker's built file, its queue and its concurrency are found", async () => {
  const code =
    'import { Worker } from "bullmq";\nconst NAME = "mail";\nnew Worker(NAME, run, { concurrency: 12, prefix: "app" });';
  const { reader, fleet, workers, said } = await init("bullmq", { "worker.ts": code, "dist/worker.js": code });
  assert.deepEqual([reader.queue, reader.prefix, workers.concurrency], ["mail", "app", 12]);
  assert.deepEqual(fleet.command, ["node", "dist/worker.js"]);
  assert.match(said, /dist\/worker\.js must call `await worker\.close\(\)` on SIGTERM/);
});

test("an application's text stays text in the config", async () => {
  const queue = 'a"b`c\\d*/';
  assert.equal((await init("laravel", { ".env": `REDIS_QUEUE='${queue}'` })).reader.queue, queue);
});

test("in an empty folder each config loads, and init says what it could not find", async () => {
  for (const system of ["laravel", "sidekiq", "celery", "bullmq"]) {
    assert.match((await init(system, {})).said, /^- (No .* was found|There is no artisan)/m);
  }
});

test("an unknown system or an existing config is refused", async () => {
  const cli = cliIn(folder({ "millrace.config.json": "{}" }));
  await cli.refuses(["init", "--for", "laravl"], 2, /did you mean "laravel"/);
  await cli.refuses(["init", "--for", "celery"], 1, /already exists, so nothing was written/);
  assert.deepEqual(readdirSync(cli.cwd), ["millrace.config.json"]);
});
