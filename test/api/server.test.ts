import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { test } from "node:test";
import { ARRIVING_BYTES, BODY_LIMIT_SECONDS } from "../../routes/checks/body.ts";
import { HEARTBEAT_SECONDS, MAX_STREAMS, STALL_LIMIT_SECONDS } from "../../routes/v1/event-stream.ts";
import { MAX_REQUEST_BYTES } from "../../src/model/limits.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { systemClock } from "../../src/util/clock.ts";
import { until } from "../support/basics.ts";
import { openApi } from "./support.ts";

const JOBS = "/v1/queues/emails/jobs";
const raise = (api, minWorkers) => api.call("PUT", "/v1/queues/emails/override", { minWorkers });

/** Reads a stream until its text matches, and gives all the text so far. */
function readerOf(response) {
  const reader = response.body.getReader();
  let text = "";
  return {
    reader,
    async upTo(pattern) {
      while (!pattern.test(text)) {
        const { value, done } = await reader.read();
        assert.ok(!done, `the stream ended after: ${text}`);
        text += new TextDecoder().decode(value);
      }
      return text;
    },
  };
}

/** A request whose body sends these bytes and then nothing. `taken` resolves once the route has read them. */
function stalledUpload(api, bytes, headers) {
  const taken = Promise.withResolvers();
  const source = { start: (stream) => stream.enqueue(new Uint8Array(bytes)), pull: () => taken.resolve() };
  const body = new ReadableStream(source, { highWaterMark: 0 });
  return { taken: taken.promise, reply: api.app.request(JOBS, { method: "POST", headers, body, duplex: "half" }) };
}

test("a port in use gets one clear line, and is free again after close", async () => {
  await using api = await openApi();
  const first = await api.listen();
  await assert.rejects(api.listen(first.port), { name: "MillraceError", message: /^port \d+ on [\d.]+ is in use.*$/ });
  await first.close();
  assert.equal((await api.listen(first.port)).url, first.url);
});

test("closing the server ends open streams, and is not held up by a client that stalls", async () => {
  await using api = await openApi();
  const server = await api.listen();
  const socket = connect(server.port, "127.0.0.1").on("error", () => {});
  socket.write(`POST ${JOBS} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{`);
  const stream = readerOf(await fetch(`${server.url}/v1/events/stream`));
  await stream.upTo(/id: /);
  await server.close();
  socket.destroy();
  assert.equal(await until(async () => (await stream.reader.read()).done), true);
});

test("closing lets a request finish, and cuts one that never does", async () => {
  await using api = await openApi();
  const [arrived, released] = [new Set(), Promise.withResolvers()];
  const app = {
    fetch(request) {
      arrived.add(request.url);
      return request.url.endsWith("/soon") ? released.promise : new Promise(() => {});
    },
  };
  const server = await api.listen(0, app);
  const [soon, never] = ["soon", "never"].map((path) =>
    fetch(`${server.url}/${path}`).then(
      (reply) => reply.text(),
      () => "cut",
    ),
  );
  await until(() => arrived.size === 2);
  const closing = server.close();
  released.resolve(new Response("done"));
  await closing;
  assert.deepEqual([await soon, await never], ["done", "cut"]);
});

test("a reader that hangs up frees its stream", async () => {
  const heartbeats = new Set();
  const after = (delayMs, callback) => {
    const cancel = systemClock.after(delayMs, callback);
    if (delayMs === HEARTBEAT_SECONDS * 1000) heartbeats.add(cancel);
    return () => {
      heartbeats.delete(cancel);
      cancel();
    };
  };
  await using api = await openApi({ clock: { ...systemClock, after } });
  const socket = connect((await api.listen()).port, "127.0.0.1");
  socket.write("GET /v1/events/stream HTTP/1.1\r\nHost: localhost\r\n\r\n");
  await once(socket, "data");
  assert.equal(heartbeats.size, 1);
  socket.destroy();
  assert.ok(await until(() => heartbeats.size === 0));
});

test("a body past the limit is 413 on the wire, whether or not it says its length", async () => {
  await using api = await openApi();
  const { url, port } = await api.listen();
  const socket = connect(port, "127.0.0.1");
  socket.write(`POST ${JOBS} HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${2 ** 31}\r\n\r\n[`);
  assert.match(String((await once(socket, "data"))[0]), /^HTTP\/1.1 413/);
  socket.destroy();
  const body = new Blob([new Uint8Array(100_000)]).stream();
  const reply = await fetch(`${url}/v1/queues/emails/override`, { method: "PUT", body, duplex: "half" });
  assert.equal((await reply.json()).status, 413);
});

test("a flood of slow, large bodies is bounded, leaves room for small ones, and times out", async () => {
  const clock = new VirtualClock();
  await using api = await openApi({ clock });
  const uploads = Array.from({ length: ARRIVING_BYTES / MAX_REQUEST_BYTES }, () =>
    stalledUpload(api, MAX_REQUEST_BYTES),
  );
  await Promise.all(uploads.map(({ taken }) => taken));
  const large = { name: "send", data: "x".repeat(500_000) };
  assert.equal((await api.call("POST", JOBS, large)).status, 429);
  assert.equal((await api.call("POST", JOBS, { name: "send" })).status, 202);
  await clock.advance(BODY_LIMIT_SECONDS);
  for (const { reply } of uploads) assert.equal((await reply).status, 408);
  assert.equal((await api.call("POST", JOBS, large)).status, 202);
});

test("a stream resumes from Last-Event-ID with no gap and no repeat, also before its first event", async () => {
  await using api = await openApi();
  const { url } = await api.listen();
  const open = async (headers) => readerOf(await fetch(`${url}/v1/events/stream?type=OverrideChanged`, { headers }));
  const lastId = (text) => [...text.matchAll(/^id: (.*)$/gm)].at(-1)[1];
  const minimums = (text) => [...text.matchAll(/^data: (.*)$/gm)].map(([, json]) => JSON.parse(json).after.minWorkers);
  await raise(api, 2);
  let stream = await open();
  let text = await stream.upTo(/\n\n/);
  for (const minWorkers of [3, 4]) {
    await stream.reader.cancel();
    await raise(api, minWorkers);
    stream = await open({ "Last-Event-ID": lastId(text) });
    text = await stream.upTo(new RegExp(`"after":{"minWorkers":${minWorkers}.*\n\n`));
    assert.deepEqual(minimums(text), [minWorkers]);
  }
  assert.equal((await api.call("GET", "/v1/events/stream?after=nonsense")).body.field, "after");
});

test("a quiet stream sends heartbeats for as long as it is read", async () => {
  const clock = new VirtualClock();
  await using api = await openApi({ clock });
  const stream = readerOf(await api.app.request("/v1/events/stream"));
  await stream.upTo(/\n\n/);
  for (let beats = 1; beats * HEARTBEAT_SECONDS < 2 * STALL_LIMIT_SECONDS; beats++) {
    await clock.advance(HEARTBEAT_SECONDS);
    assert.ok(await stream.upTo(new RegExp(`(:\n\n){${beats}}`)));
  }
});

test("streams are limited in number, and those that are never read are dropped", async () => {
  const clock = new VirtualClock();
  await using api = await openApi({ clock });
  const open = () => api.app.request("/v1/events/stream");
  const unread = await Promise.all(Array.from({ length: MAX_STREAMS }, open));
  await raise(api, 2);
  assert.equal((await open()).status, 429);
  await clock.advance(STALL_LIMIT_SECONDS + HEARTBEAT_SECONDS);
  assert.equal((await open()).status, 200);
  assert.doesNotMatch(await unread[0].text(), /data:/);
});

test("a small body that states its length times out too, and cannot pass the limit by stating less", async () => {
  const clock = new VirtualClock();
  await using api = await openApi({ clock });
  const headers = { "Content-Length": "100" };
  const { taken, reply } = stalledUpload(api, 10, headers);
  await taken;
  await clock.advance(BODY_LIMIT_SECONDS);
  assert.equal((await reply).status, 408);
  assert.equal((await api.call("PUT", "/v1/queues/emails/override", " ".repeat(100_000), headers)).status, 413);
});
