import assert from "node:assert/strict";
import { describe, it } from "node:test";
import { checkFence, quickCheckOf } from "./checks/examples.ts";
import { madeUpExample, parsePage, readPages } from "./pages.ts";

for (const { path, examples } of readPages()) {
  if (examples.length > 0) it(`${path} says what each example is`, () => examples.forEach(checkFence));
  for (const example of examples) {
    const [claim, check] = quickCheckOf(example) ?? [];
    if (check) it(`${example.title} ${claim}`, () => check(example));
  }
}

describe("the check of examples", () => {
  async function check(...block) {
    const example = madeUpExample(...block);
    checkFence(example);
    await quickCheckOf(example)[1](example);
  }

  it("finds a block in a list or a quote, with its line and the files before it", () => {
    const markdown = "```ts file=a.ts\n1\n```\n\n1. Then:\n\n   ```sh\n   ls\n   ```\n\n> ~~~json\n> 2\n> ~~~\n";
    assert.deepEqual(
      parsePage("a.md", markdown).examples.map(({ title, language, code, files }) => [title, language, code, files]),
      [
        ["a.md:1", "ts", "1\n", {}],
        ["a.md:7", "sh", "ls\n", { "a.ts": "1\n" }],
        ["a.md:11", "json", "2\n", { "a.ts": "1\n" }],
      ],
    );
  });

  it("refuses a block that is only indented, or never closed", () => {
    assert.throws(() => parsePage("a.md", "Type:\n\n    ls\n").examples.forEach(checkFence), /needs one of/);
    assert.throws(() => parsePage("a.md", "```text\nls\n\nMore.\n").examples.forEach(checkFence), /no closing fence/);
  });

  it("accepts right calls, however they are written", async () => {
    const lines = [
      "millrace --version; millrace jobs --help; millrace jobs emails # millrace nonsense",
      "A=1 bunx millrace status \\\n  --json > out.json",
      'curl -sf -H "Authorization: Bearer $TOKEN" "$URL/v1/queues/emails/jobs/$ID"',
      "curl -X PUT localhost:7460/v1/queues/emails/settings --data-binary @not-shown.ini",
      "curl -N localhost:7460/v1/events/stream; curl localhost:7460/readyz; curl localhost:7460",
    ];
    await assert.doesNotReject(check("sh", lines.join("\n")));
  });

  const JOBS = "localhost:7460/v1/queues/emails/jobs";
  for (const [info, code, problem, earlier] of [
    ["", "ls", /needs one of the languages/],
    ["bash", "ls", /needs one of the languages/],
    ["ts confg", "export default {};", /"confg" means nothing/],
    ["sh run", "ls", /"run" means nothing/],
    ["ts run", 'import "./a.ts";', /broken/, '```ts file=a.ts\nthrow new Error("broken");\n```'],
    ["ts config", "export default { queus: {} };", /queus/],
    ["json config", '{ "queues": { "a": { "workers": { "min": 2, "max": 1 } } } }', /above max/],
    ["json", '{ "a": 1, }', /JSON/],
    ["yaml", "a: [1", /YAML/],
    ["yaml", "only prose", /neither a map nor a list/],
    ["ini", "[options]\nmax_workers = many", /max_workers/],
    ["ini", "[options]\nmax_worker = 1", /did you mean/],
    ["csv", "arrival_s,duration_s\n0,1\nsoon,1", /soon/],
    ["sh", "echo 'open", /unexpected EOF/],
    ["sh", "millrace stats", /unknown command "stats"/],
    ["sh", "millrace pause", /QUEUE is missing/],
    ["sh", "cd app && A=1 ./millrace start \\\n  --prot 1", /unknown flag --prot/],
    ["sh", 'id="$(npx millrace enqueue a b --delay soon)"', /--delay must be/],
    ["sh", "bun run millrace jobs list a --state faild | head", /--state must be/],
    ["sh", "deno task millrace stats", /unknown command/],
    ["sh", "bun run tests", /no script tests/],
    ["sh", "deno task begin", /no task begin/],
    ["sh", "kubectl apply -f examples/deploy/gone.yaml", /there is no examples/],
    ["sh", "curl localhost:7460/v1/queue/emails", /there is no route/],
    ["sh", "curl localhost:7460/v1/queues/emails/pause", /405/],
    ["sh", `curl '${JOBS}?state=faild'`, /422/],
    ["sh", `curl ${JOBS} -d '{name: "a"}'`, /400/],
    ["sh", `curl ${JOBS} -d '{"name": "a", "delay": 1}'`, /422/],
    ["sh", `curl ${JOBS} -d '{"name": "a", "delaySeconds": 1, "runAt": 1}'`, /422/],
    ["sh", `curl ${JOBS} -d @job.json`, /422/, "```json file=job.json\n{}\n```"],
  ]) {
    it(`refuses ${JSON.stringify(code)} as "${info}"`, () => assert.rejects(check(info, code, earlier), problem));
  }
});
