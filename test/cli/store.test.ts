import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { folder, until } from "../support/basics.ts";
import { cliIn } from "../support/cli.ts";

// These commands run with no manager, straight on the store.
function project(config = {}, files = {}) {
  return cliIn(folder({ "millrace.config.json": JSON.stringify({ queues: { emails: {} }, ...config }), ...files }));
}

test("init never overwrites or hides a file", async () => {
  for (const name of ["jobs.ts", "millrace.config.json"]) {
    const cli = cliIn(folder({ [name]: "mine" }));
    await cli.refuses(["init"], 1, /already exists, so nothing was written/);
    assert.deepEqual(readdirSync(cli.cwd), [name]);
    assert.equal(readFileSync(join(cli.cwd, name), "utf8"), "mine");
  }
});

test("status shows the next recurring run and the missing manager, and creates no store", async () => {
  const cli = project({ recurring: [{ cron: "0 3 * * *", queue: "emails", name: "digest" }] });
  assert.match(
    await cli.ok(["status"]),
    /emails +ok .*digest +emails +0 3 \* \* \* UTC +\S+T03:00:00.*No manager is running/s,
  );
  assert.equal(existsSync(join(cli.cwd, ".millrace")), false);
});

test("enqueue takes data from an argument, a file or standard input, and an id only once", async () => {
  const cli = project({}, { "data.json": '\uFEFF{"n":2}' });
  assert.equal(await cli.ok(["enqueue", "emails", "send", '{"n":1}', "--id", "a"]), "a\n");
  await cli.ok(["enqueue", "--queue", "emails", "send", "@data.json", "--priority", "3"]);
  await cli.ok(["enqueue", "emails", "send", "-", "--delay", "1h"], { input: '{"n":3}' });
  assert.deepEqual(await cli.json(["enqueue", "emails", "send", '{"n":4}', "--id", "a"]), { id: "a", added: false });
  const again = await cli.run(["enqueue", "emails", "send", "--id", "a"]);
  assert.deepEqual([again.code, again.stdout], [0, "a\n"]);
  assert.match(again.stderr, /nothing was added/);
  const { jobs } = await cli.json(["jobs", "list", "emails"]);
  assert.deepEqual(jobs.map(({ data, state, priority }) => [data.n, state, priority]).sort(), [
    [1, "waiting", null],
    [2, "waiting", 3],
    [3, "delayed", null],
  ]);
  await cli.refuses(["enqueue", "emails", "send", "{n:1}"], 2, /DATA is not JSON/);
  await cli.refuses(["enqueue", "emails", "send", '{"id":9007199254740993}'], 2, /data\.id is .*send it as text/);
  await cli.refuses(["enqueue", "emials", "send"], 2, /no queue "emials"; did you mean "emails"/);
});

test("jobs are cancelled, retried and removed by id and in bulk", async () => {
  const cli = project();
  for (const [id, name] of [
    ["a", "send"],
    ["b", "send"],
    ["c", "digest"],
  ])
    await cli.ok(["enqueue", "emails", name, "--id", id]);
  await cli.refuses(["jobs", "cancel", "emails", "a", "nope", "b", "c"], 2, /"nope".*\nthe other 3 went through/);
  assert.deepEqual(await cli.json(["jobs", "retry", "emails", "--error", "no such text"]), { retried: 0 });
  assert.deepEqual(
    await cli.json(["jobs", "retry", "emails", "--name", "send", "--error", "CANCEL", "--since", "1h"]),
    { retried: 2 },
  );
  await cli.refuses(["jobs", "retry", "emails", "a"], 1, /only a failed job/);
  assert.equal(await cli.ok(["jobs", "remove", "emails", "--all"]), "Removed 1 failed job.\n");
  const page = await cli.json(["jobs", "list", "emails", "--limit", "1"]);
  assert.deepEqual([page.jobs[0].state, page.more], ["waiting", true]);
  await cli.refuses(["jobs", "show", "emails", "c"], 2, /emails has no job "c"/);
});

test("a file that is not JSON is refused with the line of its fault", async () => {
  const files = {
    "jobs.json": '[\r\n{"name":"a"},\r\n{"name":"b","data":NaN}\r\n]',
    "data.json": "{\n// to\n}",
    empty: "\n",
  };
  const cli = project({}, files);
  await cli.refuses(["batches", "add", "emails", "jobs.json"], 2, /not JSON \(invalid symbol at line 3, column 20\)/);
  await cli.refuses(["enqueue", "emails", "send", "@data.json"], 2, /invalid comment token at line 2, column 1/);
  await cli.refuses(["enqueue", "emails", "send", "@empty"], 2, /@empty is not JSON \(it is empty\)/);
});

test("jobs show tells who cancelled and retried a job", async () => {
  const cli = project();
  await cli.ok(["enqueue", "emails", "send", "--id", "a"]);
  for (const action of ["cancel", "retry"]) await cli.ok(["jobs", action, "emails", "a"]);
  assert.match(
    await cli.ok(["jobs", "show", "emails", "a"]),
    /story:\n .*Z {2}cancelled by cli\n .*Z {2}retried by cli\n$/,
  );
  const { attempts, story } = await cli.json(["jobs", "show", "emails", "a"]);
  assert.deepEqual([attempts, story.attempts, story.actions.length], [0, [], 2]);
});

test("a job's text cannot steer the terminal or forge a row", async () => {
  const cli = project();
  const id = "a\x1b[2J\nforged\x1b]0;x\x07";
  await cli.ok(["enqueue", "emails", "se\x1b[31mnd", '"\\u009b2J"', "--id", id]);
  for (const args of [
    ["list", "emails"],
    ["show", "emails", id],
  ]) {
    const text = await cli.ok(["jobs", ...args]);
    assert.match(text, /a forged.*send/s);
    assert.match(text, /^[\n -~]+$/);
  }
});

test("large output arrives whole, and a reader that leaves early is no error", async () => {
  const cli = cliIn(project().cwd, { spawn: true });
  const data = "é".repeat(400_000);
  await cli.ok(["enqueue", "emails", "send", "-", "--id", "big"], { input: JSON.stringify(data) });
  assert.equal((await cli.json(["jobs", "show", "emails", "big"])).data, data);
  for (const args of [
    ["jobs", "show", "emails", "big"],
    ["status", "--watch"],
  ]) {
    const { child, exited } = cli.launch(args);
    child.stdout.once("data", () => child.stdout.destroy());
    const { code, stderr } = await exited;
    assert.deepEqual([code, stderr], [0, ""]);
  }
});

test("pause, override and their undoing show in status, debug and events", async () => {
  const cli = project();
  await cli.ok(["pause", "emails"]);
  assert.match(
    await cli.ok(["override", "emails", "--min", "20", "--ttl", "2h", "--reason", "sale"]),
    /20 to 20 workers/,
  );
  assert.match(await cli.ok(["status", "emails"]), /emails +paused.*override min 20, set by "cli" until .*: sale/s);
  assert.match(await cli.ok(["debug"]), /workers\.min +override +20.*millrace resume emails/s);
  await cli.refuses(["override", "emails", "--min", "5", "--max", "2"], 2, /above/);
  assert.equal((await cli.json(["resume", "emails"])).paused, false);
  assert.equal((await cli.json(["reset", "emails"])).workers.min, 1);
  assert.match(
    await cli.ok(["events", "--type", "overridechanged"]),
    /Override set by cli: at least 20 workers: sale\n.*Override reset by cli\n$/,
  );
});

test("a command that changes nothing says so, and leaves no entry in the history", async () => {
  const cli = project();
  assert.match(await cli.ok(["resume", "emails"]), /was not paused/);
  assert.match(await cli.ok(["reset", "emails"]), /There was no override/);
  assert.match(await cli.ok(["pause", "emails"]), /^Paused emails/);
  assert.match(await cli.ok(["pause", "emails"]), /was paused already/);
  assert.match((await cli.run(["settings", "emails", "unset", "url"])).stderr, /not set: url\n.*nothing changed/);
  assert.equal((await cli.json(["events"])).events.length, 1);
});

test("status warns of a renamed queue's jobs until they are gone", async () => {
  const cli = project();
  await cli.ok(["enqueue", "emails", "send", "--id", "left"]);
  writeFileSync(join(cli.cwd, "millrace.config.json"), JSON.stringify({ queues: { mail: {} } }));
  assert.match(await cli.ok(["status"]), /emails holds 1 unfinished job, but no config names it.*jobs list emails/);
  assert.match(await cli.ok(["jobs", "list", "emails"]), /left +send +waiting/);
  await cli.ok(["jobs", "remove", "emails", "left"]);
  assert.deepEqual((await cli.json(["status"])).unconfigured, []);
});

test("events --follow prints history and then what happens, each once", async () => {
  const cli = project();
  await cli.ok(["override", "emails", "--min", "2"]);
  const follower = cli.launch(["events", "--follow", "--json"]);
  const lines = () => follower.output.stdout.split("\n").slice(0, -1);
  try {
    await until(() => lines().length > 0);
    await cli.ok(["override", "emails", "--min", "3"]);
    await until(() => lines().length > 1);
  } finally {
    await follower.stop();
  }
  assert.deepEqual(
    lines().map((line) => JSON.parse(line).after.minWorkers),
    [2, 3],
  );
});

test("status --watch sees a store that is first written to after it began", async () => {
  const cli = project();
  const watcher = cli.launch(["status", "--watch"]);
  try {
    await until(() => watcher.output.stdout.includes("emails"));
    await cli.ok(["pause", "emails"]);
    assert.ok(await until(() => /emails +paused/.test(watcher.output.stdout)));
  } finally {
    await watcher.stop();
  }
});

test("settings are set, read and unset, and a typo gets a warning", async () => {
  const cli = project();
  const { stderr } = await cli.run(["settings", "emails", "set", "max_workers=40", "url=a=b", "min_wrokers=2"]);
  assert.match(stderr, /min_wrokers.*min_workers/);
  assert.equal(await cli.ok(["settings", "emails", "get", "url"]), "a=b\n");
  await cli.ok(["settings", "emails", "unset", "url", "min_wrokers"]);
  await cli.refuses(["settings", "emails", "set", "max_workers", "many"], 2, /max_workers/);
  assert.deepEqual((await cli.json(["settings", "emails"])).options, { max_workers: "40" });
});

test("an edit is stored, and one that is refused is kept for another try", async () => {
  const cli = cliIn(project().cwd, { spawn: true });
  const append = (line) => ({ env: { EDITOR: `echo '${line}' >>`, TMPDIR: cli.cwd } });
  assert.match(await cli.ok(["settings", "emails", "edit"], append("tries = 7")), /tries = 7/);
  const { code, stderr } = await cli.run(["settings", "emails", "edit"], append("min_workers = lots"));
  assert.equal(code, 2);
  const kept = readFileSync(/line 3.*--file (\S+)/s.exec(stderr)[1], "utf8");
  const { options } = await cli.json(["settings", "emails", "set", "--file", "-"], {
    input: kept.replace("lots", "2"),
  });
  assert.deepEqual(options, { tries: "7", min_workers: "2" });
  await cli.refuses(["settings", "emails", "edit"], 1, /the editor \(false\) failed/, { env: { EDITOR: "false" } });
});

test("a backup is a working store, and never replaces a file", async () => {
  const cli = project();
  await cli.ok(["enqueue", "emails", "send", "--id", "kept"]);
  await cli.ok(["backup", "copy.db"]);
  await cli.ok(["jobs", "remove", "emails", "kept"]);
  await cli.refuses(["backup", "copy.db"], 1, /already exists/);
  assert.equal((await cli.json(["jobs", "show", "emails", "kept", "--store", "sqlite:copy.db"])).state, "waiting");
});

test("alerts test tells the channel that works from the one that does not", async () => {
  const receiver = createServer((request, response) => {
    request.resume().on("end", () => response.writeHead(request.url === "/good" ? 200 : 404).end("ok"));
  });
  await new Promise((resolve) => receiver.listen(0, "127.0.0.1", resolve));
  try {
    const channels = ["good", "bad"].map((path) => ({
      type: "slack",
      url: `http://127.0.0.1:${receiver.address().port}/${path}`,
    }));
    const { code, stdout, stderr } = await project({ alerts: { channels } }).run(["alerts", "test"]);
    assert.match(stdout, / ok\n.* FAILED .*404/);
    assert.match(stderr, /1 of 2 channels failed/);
    assert.equal(code, 1);
  } finally {
    receiver.closeAllConnections();
    receiver.close();
  }
});
