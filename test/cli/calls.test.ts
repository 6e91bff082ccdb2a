import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { counter, number, seconds, toggle, word, words } from "../../src/cli/args.ts";
import { millrace } from "../../src/cli/commands.ts";
import { helpFor } from "../../src/cli/help.ts";
import { oneLine, plain, safeJson } from "../../src/cli/output.ts";
import { parseArgs } from "../../src/cli/parse.ts";
import { folder, ROOT } from "../support/basics.ts";
import { cliIn } from "../support/cli.ts";

async function* walk(target = millrace, path = []) {
  yield { target, path };
  for (const [word, load] of Object.entries(target.commands ?? {}))
    yield* walk((await load()).default, [...path, word]);
}

test("every help gives an example, and every example is a call that its command takes", async () => {
  for await (const { target, path } of walk()) {
    assert.match(await helpFor(["millrace", ...path].join(" "), target), /Examples:\n {2}millrace \w/);
    for (const example of target.commands ? [] : target.examples) {
      const words = example.split(" | ")[0].match(/'[^']*'|"[^"]*"|\S+/g);
      assert.deepEqual(words.slice(0, path.length), path);
      parseArgs(target.args, words.slice(path.length));
    }
  }
});

test("the manual names every command and flag", async () => {
  const manual = ["reference/cli.md", "guides/simulator.md"]
    .map((page) => readFileSync(join(ROOT, "docs", page), "utf8"))
    .join("");
  for await (const { target, path } of walk()) {
    assert.ok(manual.includes(path.join(" ")), path.join(" "));
    const flags = Object.entries(target.args ?? {});
    for (const [name, { type }] of flags) assert.ok(type === "positional" || manual.includes(`--${name}`), name);
  }
});

test("help and the version exit 0, and a wrong call 2, as a real process", async () => {
  const cli = cliIn(folder(), { spawn: true });
  await cli.refuses(["pause"], 2, /QUEUE is missing/);
  assert.match(await cli.ok([]), /Commands:\n {2}init /);
  assert.match(await cli.ok(["help", "jobs", "retry"]), /Usage: millrace jobs retry QUEUE \[ID\.\.\.\]/);
  assert.match(await cli.ok(["--version"]), /^\d+\.\d+\.\d+/);
});

const WRONG_CALLS = [
  [["enqueue", "emails", "hello", "--data", "1"], /unknown flag --data.*\nUsage: millrace enqueue QUEUE NAME \[DATA\]/],
  [["jobs", "retyr"], /unknown command "retyr"; did you mean "retry"/],
  [["enqeue"], /unknown command "enqeue"; did you mean "enqueue"/],
  [["constructor"], /unknown command "constructor"/],
  [["--json", "status"], /a command comes before any flag/],
  [["simulate", "--stratgy", "rate"], /unknown flag --stratgy; did you mean "--strategy"/],
  [["simulate", "--sla", "--json"], /--sla needs a value/],
  [["simulate", "--sla", "1", "--sla=2"], /--sla is given twice/],
  [["jobs", "list", "a", "--state", "faild"], /--state must be one of .*did you mean "failed"/],
  [["restart", "--timeout", "5"], /--timeout goes with --wait/],
  [["enqueue", "a", "b", "--debounce", "k"], /--debounce needs --debounce-seconds/],
  [["enqueue", "a", "b", "--debounce-max", "5"], /--debounce-max goes with --debounce KEY/],
  [["batches", "add", "a", "-", "--wait"], /--wait goes with --on-end/],
  [["batches", "add", "a", "-", "--on-end", "{name:1}"], /--on-end is not JSON/],
  [["pause"], /QUEUE is missing/],
  [["pause", "a", "b"], /unexpected argument "b"/],
  [["jobs", "remove", "a"], /name ids, or select jobs/],
  [["jobs", "remove", "a", "--name", ""], /--name needs a value/],
  [["status", "--url", "localhost:7460"], /--url must be an address/],
  [["status", "--port", "1", "--store", "sqlite:a.db"], /--port or --store, not both/],
  [["enqueue", "default", "hello"], /there is no store at .*--config/],
];

for (const [args, message] of WRONG_CALLS) {
  test(`${args.join(" ")} exits 2, says why, and writes nothing`, async () => {
    const cli = cliIn(folder());
    await cli.refuses(args, 2, message);
    assert.deepEqual(readdirSync(cli.cwd), []);
  });
}

test("switches can be grouped, counted and turned off, and a queue can be given as a flag", () => {
  const args = { queue: word(""), ids: words(""), json: toggle("", "j"), verbose: counter("", "v") };
  const values = parseArgs(args, ["-vjv", "1", "--queue=a", "--no-json", "--verbose", "-2", "--", "--json"]);
  assert.deepEqual(values, { queue: "a", ids: ["1", "-2", "--json"], json: false, verbose: 3 });
});

test("numbers and times are read strictly", () => {
  assert.deepEqual(
    ["90", "250ms", "1.5m", "2h"].map((text) => seconds("").parse(text, "ttl")),
    [90, 0.25, 90, 7200],
  );
  for (const text of ["-1", "1,5", "0x10", "Infinity", "1e999", " ", "5 parsecs"]) {
    assert.throws(() => number("N", "").parse(text, "min"), /--min must be a number/);
    assert.throws(() => seconds("").parse(text, "ttl"), /--ttl must be a number of seconds/);
  }
});

test("users' text cannot steer a terminal, and JSON still holds all of it", () => {
  const text = "\x1b[2Ja\x1b]0;title\x07b\r\x08\x9b31m\u202ec\nd";
  assert.equal(plain(text), "abc\nd");
  assert.equal(oneLine(text), "abc d");
  assert.match(safeJson(text), /^[ -~]+$/);
  assert.equal(JSON.parse(safeJson(text)), text);
});
