// A curl line becomes a request to the real routes, in this process and on a store in memory. The line's host is never used.
import assert from "node:assert/strict";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { createManager } from "../../../src/index.ts";
import { folder } from "../../support/basics.ts";

const toggle = (short) => ({ type: "boolean", ...(short && { short }) });
const value = (short) => ({ type: "string", ...(short && { short }) });

/** Any other flag is refused, since it might change the request. */
const FLAGS = {
  request: value("X"),
  header: { ...value("H"), multiple: true },
  data: value("d"),
  "data-binary": value(),
  json: value(),
  output: value("o"),
  "write-out": value("w"),
  retry: value(),
  "retry-connrefused": toggle(),
  silent: toggle("s"),
  "show-error": toggle("S"),
  fail: toggle("f"),
  "fail-with-body": toggle(),
  include: toggle("i"),
  "no-buffer": toggle("N"),
};

/** With a default export, every name is a job. */
const HANDLERS = join(folder({ "jobs.ts": "export default () => {};" }), "jobs.ts");

export async function checkCurl(args, files) {
  const { path, method, headers, body, isBodyKnown } = requestOf(args, files);
  const named = [...`${path} ${body}`.matchAll(/(?:\/queues\/|[?&]queue=|"queue": *")([\w.-]+)/g)];
  const manager = createManager({
    store: "sqlite::memory:",
    handlers: HANDLERS,
    server: { enabled: false },
    log: { level: "silent" },
    queues: Object.fromEntries(["default", ...named.map(([, queue]) => queue)].map((queue) => [queue, "bursty"])),
  });
  try {
    const response = await (await manager.routes()).request(path, { method, headers, body });
    if (response.ok) return await response.body?.cancel();
    const reply = await response.text();
    assert.ok(isExcused(response.status, reply, path, isBodyKnown), `${response.status} ${reply}`);
  } finally {
    await manager.close();
  }
}

/** Whether a refusal comes from what this manager lacks, such as the example's job, and not from a fault in the request. */
function isExcused(status, reply, path, isBodyKnown) {
  if (status === 404) return !reply.includes("there is no route");
  if (status === 400 || status === 422) return !isBodyKnown;
  // The example's ETag and signature are made up, and this manager was never started.
  return (
    status === 412 || (status === 401 && path.startsWith("/v1/webhooks/")) || (status === 503 && path === "/readyz")
  );
}

function requestOf(args, files) {
  const { values, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true });
  assert.equal(positionals.length, 1, "it needs one address");
  const data = values.data ?? values["data-binary"] ?? values.json;
  const body = data?.startsWith("@") ? files[data.slice(1)] : data;
  return {
    path: positionals[0].replace(/^(https?:\/\/)?[^/]*\/?/, "/"),
    method: values.request ?? (data === undefined ? "GET" : "POST"),
    headers: (values.header ?? []).map((line) => line.split(/: *(.*)/, 2)),
    body,
    // It may come from a file that the page does not show, or from a variable.
    isBodyKnown: data === undefined || (body !== undefined && !body.startsWith("$")),
  };
}
