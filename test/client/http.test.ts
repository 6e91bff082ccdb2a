import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { promisify } from "node:util";
import { Hono } from "hono";
import { createClient } from "../../src/client/index.ts";
import { latestEventId } from "../../src/events/history.ts";
import { completed, failed, openApi } from "../api/support.ts";
import { folder, freePort, needs, queueConfig, ROOT, RUNTIME } from "../support/basics.ts";

const run = promisify(execFile);
const CLIENT = join(ROOT, "src/client/index.ts");
const waiting = async (api) => (await api.client.queue("emails")).jobs.waiting;

/** Carries out each request, and then loses the first answers, as a proxy does when a manager dies. */
function losingAnswers(api, count) {
  const proxy = { requests: 0 };
  proxy.fetch = async (request, env) => {
    const response = await api.app.fetch(request, env);
    return ++proxy.requests > count ? response : new Response("Bad Gateway", { status: 502 });
  };
  return proxy;
}

test("an enqueue whose answer was lost is sent again, and adds nothing twice", async () => {
  await using api = await openApi();
  const proxy = losingAnswers(api, 2);
  const client = createClient({ url: (await api.listen(0, proxy)).url });
  await client.enqueueMany("emails", [{ name: "send" }, { name: "send" }]);
  assert.deepEqual([proxy.requests, await waiting(api)], [3, 2]);
});

test("a debounced or replacing job whose answer was lost is sent again, and is still one job", async () => {
  for (const options of [{ debounce: { key: "page", seconds: 60 } }, { id: "a", ifExists: "replace" }]) {
    await using api = await openApi();
    const proxy = losingAnswers(api, 2);
    const id = await createClient({ url: (await api.listen(0, proxy)).url }).enqueue("emails", "send", 1, options);
    const { jobs } = await api.client.listJobs("emails");
    assert.deepEqual([proxy.requests, jobs.map((job) => job.id)], [3, [id]]);
  }
});

test("a batch whose answer was lost is not doubled, and its onEnd job still waits", async () => {
  await using api = await openApi();
  const proxy = losingAnswers(api, 1);
  const client = createClient({ url: (await api.listen(0, proxy)).url });
  await assert.rejects(client.enqueueBatch("emails", [{ name: "send" }], { onEnd: { name: "send" } }), {
    kind: "unavailable",
  });
  const { jobs } = await api.client.queue("emails");
  assert.deepEqual([proxy.requests, jobs.waiting, jobs.delayed], [1, 1, 1]);
});

test("what must not happen twice is not sent again once it may have happened", async () => {
  await using api = await openApi();
  await api.operations.enqueue("emails", { name: "send" });
  await api.finish("emails", failed("no"));
  const proxy = losingAnswers(api, 1);
  const client = createClient({ url: (await api.listen(0, proxy)).url });
  await assert.rejects(client.retryJobs("emails"), { kind: "unavailable" });
  assert.equal(proxy.requests, 1);
});

test("calls, waits and event streams all carry on through a restart", async () => {
  await using api = await openApi();
  const first = await api.listen();
  const client = createClient({ url: first.url });
  const id = await client.enqueue("emails", "send");
  const events = client.followEvents({ after: await latestEventId(api.store) })[Symbol.asyncIterator]();
  await client.overrideMinWorkers("emails", 2);
  assert.equal((await events.next()).value.after.minWorkers, 2);

  await first.close();
  const pending = [
    client.waitForResult("emails", id),
    events.next(),
    client.enqueue("emails", "send"),
    client.restart(),
  ];
  await api.finish("emails", completed("done"));
  await api.client.override("emails", { minWorkers: 3 });
  await api.listen(first.port);
  const [result, event] = await Promise.all(pending);
  assert.deepEqual([result, event.value.after.minWorkers, await waiting(api)], ["done", 3, 1]);
  await events.return();
});

test("a server that stays away, a wrong token and a wrong address each get a clear error", async () => {
  await using api = await openApi({ server: { token: "right" } });
  const { url } = await api.listen(0, new Hono().route("/ops", api.app));
  const away = createClient({ url: `http://127.0.0.1:${await freePort()}`, retrySeconds: 0.1 });
  await assert.rejects(away.queues(), { kind: "unavailable", message: /is a manager running/ });
  await assert.rejects(createClient({ url: `${url}/ops`, token: "wrong" }).queues(), { kind: "unauthorized" });
  await assert.rejects(createClient({ url, token: "right" }).getJob("emails", "1"), /check the url/);
  assert.equal((await createClient({ url: `${url}/ops/`, token: "right\n" }).queues()).length, 3);
});

test("wrong options are refused at once, and no secret is quoted", () => {
  for (const [options, field] of [
    ["http://127.0.0.1:1", "options"],
    [{ uri: "http://127.0.0.1:1" }, "uri"],
    [{ url: "localhost:7460" }, "url"],
    [{ url: "http://me:s3cret@127.0.0.1:1" }, "url"],
    [{ url: "http://127.0.0.1:1", token: "s3cret\nX: y" }, "token"],
    [{ url: "http://127.0.0.1:1", store: "sqlite:x" }, "store"],
  ]) {
    assert.throws(
      () => createClient(options),
      (error) => error.field === field && !error.message.includes("s3cret"),
    );
  }
});

test("with no options it follows the environment, and a program that is done exits", async () => {
  await using api = await openApi({ server: { token: "t" } });
  const { url, port } = await api.listen();
  const program = `import { createClient } from ${JSON.stringify(CLIENT)}; await createClient().enqueue("emails", "send");`;
  const [command, ...args] = [...RUNTIME, join(folder({ "main.ts": program }), "main.ts")];
  const clean = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("MILLRACE_")));
  const config = "Deno" in globalThis ? ["--config", join(ROOT, "deno.json"), "--node-modules-dir=manual"] : [];
  for (const variables of [
    { MILLRACE_URL: url, MILLRACE_TOKEN: "t", MILLRACE_STORE: "nonsense" },
    { MILLRACE_PORT: String(port), MILLRACE_TOKEN: "t" },
    { MILLRACE_STORE: `sqlite:${api.path}` },
  ]) {
    await run(command, args.toSpliced(-1, 0, ...config), { env: { ...clean, ...variables } });
  }
  assert.equal(await waiting(api), 3);
});

test("it loads no server, pool or store that it does not use", needs("bun"), async () => {
  const loadedBy = async (options, use) => {
    const program = `const { createClient } = await import(${JSON.stringify(CLIENT)});
      const client = createClient(${JSON.stringify(options)});
      ${use ? 'await client.enqueue("a", "b"); await client.close();' : ""}
      console.log(Object.keys(require.cache).join("\\n"));`;
    return (await run("bun", ["-e", program])).stdout.replaceAll(ROOT, "/");
  };
  const overHttp = await loadedBy({ url: "http://127.0.0.1:1" }, false);
  assert.match(overHttp, /client\/http/);
  assert.doesNotMatch(overHttp, /piscina|hono|zod|bullmq|ioredis|\/routes\/|\/src\/store\//);
  const onSqlite = await loadedBy({ store: `sqlite:${join(folder(), "a.db")}` }, true);
  assert.match(onSqlite, /store\/sqlite/);
  assert.doesNotMatch(onSqlite, /piscina|hono|bullmq|ioredis|\/pg\/|nodemailer|\/routes\//);
});

/** Passes each request on, and notes how many jobs it held. As an older manager, it does not know `Prefer`. */
function countingJobs(api, { isOlder = false } = {}) {
  const proxy = { sizes: [] };
  proxy.fetch = async (request, env) => {
    const [body, headers] = [await request.text(), new Headers(request.headers)];
    const jobs = JSON.parse(body);
    proxy.sizes.push(Array.isArray(jobs) ? jobs.length : "alone");
    if (isOlder) headers.delete("Prefer");
    return api.app.fetch(new Request(request.url, { method: "POST", headers, body }), env);
  };
  return proxy;
}

test("enqueues of one moment share a request for each queue, in order, and each gets its own id", async () => {
  await using api = await openApi();
  const proxy = countingJobs(api);
  const client = createClient({ url: (await api.listen(0, proxy)).url });
  const queues = ["emails", "sms", "emails", "ledger", "sms", "emails"];
  const ids = await Promise.all(queues.map((queue, index) => client.enqueue(queue, "send", index)));
  assert.deepEqual(proxy.sizes.toSorted(), [2, 3, "alone"]);
  for (const [index, id] of ids.entries()) assert.equal((await api.client.getJob(queues[index], id)).data, index);
  const { jobs } = await api.store.jobs.claim(queueConfig("emails"), 3);
  assert.deepEqual(
    jobs.map((job) => job.dataJson),
    ["0", "2", "5"],
  );
});

test("enqueues that share a request end as they would alone, also on an older manager", async () => {
  const requests = [
    ["send", 1, { id: "a" }],
    ["sned", 2],
    ["send", 3, { id: "a" }],
    ["resize", { url: 4 }],
    ["send", 5, { priority: "high" }],
    ["send", 6, { id: "b" }],
  ];
  const endOf = (enqueue) => enqueue.catch(({ kind, field, message }) => ({ kind, field, message }));
  await using reference = await openApi();
  const lone = createClient({ url: (await reference.listen()).url });
  const expected = [];
  for (const request of requests) expected.push(await endOf(lone.enqueue("emails", ...request)));

  for (const [isOlder, sentAgain] of [
    [false, 3],
    [true, 6],
  ]) {
    await using api = await openApi();
    const proxy = countingJobs(api, { isOlder });
    const client = createClient({ url: (await api.listen(0, proxy)).url });
    assert.deepEqual(await Promise.all(requests.map((each) => endOf(client.enqueue("emails", ...each)))), expected);
    assert.deepEqual([proxy.sizes, await waiting(api)], [[6, ...Array(sentAgain).fill("alone")], 2]);
  }
});

test("a shared request whose answer was lost adds nothing twice, and an outage is waited out once", async () => {
  await using api = await openApi();
  const proxy = losingAnswers(api, 3);
  const { url } = await api.listen(0, proxy);
  const three = (client) => [1, 2, 3].map((data) => client.enqueue("emails", "send", data));
  const impatient = three(createClient({ url, retrySeconds: 0 }));
  await Promise.all(impatient.map((enqueue) => assert.rejects(enqueue, { kind: "unavailable" })));
  assert.deepEqual([proxy.requests, await waiting(api)], [1, 3]);
  await Promise.all(three(createClient({ url })));
  assert.deepEqual([proxy.requests, await waiting(api)], [4, 6]);
});

test("a shared request is bounded in jobs and in bytes, and a large job goes alone", async () => {
  for (const [count, characters, sizes] of [
    [130, 1, [100, 30]],
    [5, 10_000, [2, 2, "alone"]],
    [2, 30_000, ["alone", "alone"]],
  ]) {
    await using api = await openApi();
    const proxy = countingJobs(api);
    const client = createClient({ url: (await api.listen(0, proxy)).url });
    await Promise.all(Array.from({ length: count }, () => client.enqueue("emails", "send", "€".repeat(characters))));
    assert.deepEqual([proxy.sizes.toSorted(), await waiting(api)], [sizes, count]);
  }
});

test("enqueues that were made just before close are still sent", async () => {
  await using api = await openApi();
  const client = createClient({ url: (await api.listen()).url });
  await Promise.all([client.enqueue("emails", "send"), client.enqueue("emails", "send"), client.close()]);
  assert.equal(await waiting(api), 2);
});
