// The Heroku recipe, taken from docs/guides/fleets.md as it stands there, against a local mock of the two routes that it calls.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { it } from "node:test";
import { pathToFileURL } from "node:url";
import { openFleet } from "../../src/fleets/open.ts";
import { folder, ROOT, until } from "../support/basics.ts";
import { atEnd, startManager } from "../support/manager.ts";
import { describeFleet } from "./conformance.ts";

const [, recipe] = /```ts file=heroku\.ts\n(.*?)```/s.exec(readFileSync(join(ROOT, "docs/guides/fleets.md"), "utf8"));
const { heroku } = await import(pathToFileURL(join(folder({ "heroku.mts": recipe }), "heroku.mts")).href);

/** A dyno is `starting` the first time that it is listed, and then `up`. While `status` is set, that is the answer to everything. */
async function mockHeroku(t) {
  const mock = { dynos: [], status: undefined };
  const server = createServer(async (request, response) => {
    const answer = (status, body = {}) => response.writeHead(status).end(JSON.stringify(body));
    const route = `${request.method} ${request.url}`;
    if (mock.status) return answer(mock.status);
    if (request.headers.authorization !== "Bearer test-token") return answer(401);
    if (request.headers.accept !== "application/vnd.heroku+json; version=3") return answer(400);
    if (route === "GET /apps/shop/dynos") {
      answer(200, [{ type: "web", state: "up" }, ...mock.dynos]);
      for (const dyno of mock.dynos) dyno.state = "up";
    } else if (route === "PATCH /apps/shop/formation/worker") {
      const { quantity } = await json(request);
      mock.dynos = Array.from({ length: quantity }, (_, at) => mock.dynos[at] ?? { type: "worker", state: "starting" });
      answer(200, { type: "worker", quantity });
    } else answer(404);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  atEnd(t, () => {
    server.closeAllConnections();
    server.close();
  });
  const api = `http://127.0.0.1:${server.address().port}`;
  return Object.assign(mock, { fleet: heroku({ app: "shop", type: "worker", token: "test-token", api }) });
}

describeFleet("Heroku", {}, async (t) => {
  const mock = await mockHeroku(t);
  return {
    open: () => openFleet(mock.fleet),
    running: () => mock.dynos.length,
    cutOff: () => Object.assign(mock, { status: 503 }),
  };
});

it("a manager takes the dynos from zero up and back, and holds them while the API refuses", async (t) => {
  const mock = await mockHeroku(t);
  let reading = { waiting: 50, oldestWaitSeconds: 5, active: 0 };
  const work = { observe: { read: () => reading }, fleet: mock.fleet, workers: { min: 0, max: 3 } };
  const manager = await startManager(t, { queues: { work }, sla: { targetSeconds: 0.3 } });
  await until(() => mock.dynos.filter(({ state }) => state === "up").length === 3);

  mock.status = 429;
  const findings = async () => JSON.stringify(await manager.queue("work"));
  await until(async () => (await findings()).includes("Heroku answered 429 to GET dynos"));
  assert.ok(!(await findings()).includes("test-token"));

  reading = { waiting: 0, active: 0 };
  mock.status = undefined;
  await until(() => mock.dynos.length === 0);
});
