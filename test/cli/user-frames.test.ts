import assert from "node:assert/strict";
import { test } from "node:test";
import { describeStack, userLinesOf } from "../../src/cli/jobs/user-frames.ts";
import { folder } from "../support/basics.ts";
import { cliIn, withManager } from "../support/cli.ts";

/** The lines marked + are shown, and those marked - are not. */
function assertShows(marked) {
  const lines = marked.split("\n").filter((line) => /^[+-]/.test(line));
  const text = (some) => some.map((line) => line.slice(1));
  assert.deepEqual(userLinesOf(text(lines).join("\n")), text(lines.filter((line) => line.startsWith("+"))));
}

test("millrace's and Piscina's frames are left out, however they were installed", () => {
  assertShows(String.raw`
+Error: no
+    at save (/app/jobs.ts:3:9)
-    at asCaller (/app/node_modules/millrace/workers/attempt.ts:120:12)
-    at file:///app/node_modules/.pnpm/millrace@0.2.0/node_modules/millrace/dist/workers/attempt.js:76:59
-    at async run (file:///home/a/.cache/deno/npm/registry.example/millrace/0.2.0/dist/workers/serve.js:57:33)
-    at run (/home/a/.bun/install/cache/millrace@0.2.0@@@1/workers/serve.ts:57:33)
-    at next (C:\app\node_modules\millrace\workers\middleware.ts:19:18)
+    at timing (/app/middleware.ts:1:67)
-    at async onMessage (/app/node_modules/piscina/dist/worker.js:180:22)`);
});

test("the user's frames stay, with those of their libraries, whatever their folders are called", () => {
  assertShows(`
+Error: no
+    at query (/app/node_modules/pg/lib/client.js:5:1)
+    at query (/app/node_modules/millrace/node_modules/pg/lib/client.js:5:1)
+    at send (/app/node_modules/millrace-mailer/index.js:2:2)
+    at save (/srv/millrace/workers/attempt.ts:3:9)
+    at asCaller (/srv/millrace/src/native/jobs.ts:3:9)
+    at /home/node/app/jobs.ts:1:1`);
});

test("the runtime's frames stay only where the user's code called them, in each cause too", () => {
  assertShows(`
+SyntaxError: bad
+    at JSON.parse (<anonymous>)
+    at <parse> (:0)
+    at map (native:1:11)
+    at save (/app/jobs.ts:3:9)
-    at run (node:async_hooks:145:78)
-    at callInScope (/app/node_modules/millrace/workers/attempt.ts:85:26)
-    at processTicksAndRejections (unknown:7:39)
+code: E_SAVE
+Caused by: Error: connect failed
+port: 5432
-    at ext:deno_node/fs.ts:1:20628
+Caused by: Error: deeper
+    at open (/app/db.ts:1:1)`);
});

test("in a binary, only the file that calls handlers is taken for millrace's", () => {
  assertShows(`
+Error: no
+    at helper (/$bunfs/root/chunk-2mwmqvmy.js:4:18)
+    at save (/$bunfs/root/handlers.js:36:9)
-    at asCaller (/$bunfs/root/chunk-kvchzrb7.js:800:16)
-    at throughMiddleware (/$bunfs/root/chunk-kvchzrb7.js:142:23)`);
});

test("a stack with nothing to leave out is shown as it is", () => {
  const stack = "Error: no\n    at save (/app/jobs.ts:3:9)\n#0 /app/Job.php(12): handle()";
  assert.equal(describeStack(stack), stack);
});

test("jobs show prints the user's frames of each attempt, and its JSON has the whole stack", async () => {
  const jobs = `function deep(attempt) { throw new Error("no " + attempt); }
    export function save(_data, job) { deep(job.attempt); }`;
  const config = { handlers: "./jobs.ts", queues: { work: { jobs: { tries: 2, backoffSeconds: 0 } } } };
  const cli = cliIn(folder({ "millrace.config.json": JSON.stringify(config), "jobs.ts": jobs }));
  await withManager(cli, () => cli.refuses(["enqueue", "work", "save", "--id", "a", "--wait"], 1, /no 2/));
  const text = await cli.ok(["jobs", "show", "work", "a"]);
  const places = [...text.matchAll(/^ +at .*?([\w.]+:\d+):\d+\)?$/gm)].map(([, place]) => place);
  assert.deepEqual(places, ["jobs.ts:1", "jobs.ts:2", "jobs.ts:1", "jobs.ts:2"]);
  assert.match(text, /\(and \d+ frames in millrace or the runtime; --json has the whole stack\)/);
  const { stack, story } = await cli.json(["jobs", "show", "work", "a"]);
  for (const whole of [stack, story.attempts[0].stack]) assert.match(whole, /workers\/attempt\.ts/);
});
