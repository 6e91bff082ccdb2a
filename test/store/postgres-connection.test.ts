import assert from "node:assert/strict";
import { dirname } from "node:path";
import { after, describe, test } from "node:test";
import { inspect } from "node:util";
import pg from "pg";
import { Database } from "../../src/store/postgres/database.ts";
import { toAddress } from "../../src/store/postgres/link/address.ts";
import { systemClock } from "../../src/util/clock.ts";
import { silentLogger } from "../../src/util/log.ts";
import { freePort, needs, queueConfig, until } from "../support/basics.ts";
import { PASSWORD, startPostgres } from "../support/postgres.ts";
import { recordingLog, tidily } from "../support/tidily.ts";
import { job } from "./conformance/kit.ts";
import { onPostgres, open } from "./postgres-support.ts";

const write = (store) => store.control.put("s", "k", "1");
const resumes = (store) => until(() => write(store).catch(() => false));
const refusalOf = (store) =>
  until(() =>
    write(store).then(
      () => false,
      (error) => error,
    ),
  );
/** A short time limit may be missed on a busy machine. */
const openSoon = (config, options) => until(() => open(config, options).catch(() => false));

async function sessionsOf({ query }, name) {
  return query("SELECT wait_event_type AS waits FROM pg_stat_activity WHERE application_name = $1", [name]);
}

/** Locks a table until the returned client is closed. */
async function lock({ connection, schema }, table) {
  const client = new pg.Client(connection);
  await client.connect();
  await client.query(`BEGIN; LOCK ${schema}.${table}`);
  return { close: () => client.end() };
}

onPostgres("checks the server again after a call, and before one only if that is overdue", async (place, keep) => {
  const { elapsedMs } = systemClock;
  keep({ close: () => Object.assign(systemClock, { elapsedMs }) });
  let nowMs = elapsedMs();
  systemClock.elapsedMs = () => nowMs;
  const config = { type: "postgres", url: place.url, maxConnections: 2, timeoutSeconds: 60 };
  const database = keep(new Database(toAddress(config), { clock: systemClock, log: silentLogger }));
  const steps = [];
  database.prepare = async () => void steps.push("check");
  for (const passedMs of [0, 3000, 1500, 3000, 3000]) {
    nowMs += passedMs;
    await database.query("SELECT").then(() => steps.push(passedMs));
  }
  assert.deepEqual(steps, ["check", 0, 3000, 1500, "check", 3000, "check", 3000]);
});

onPostgres("keeps to its connections, with one left for urgent calls, and closes them all", async (place, keep) => {
  const name = `pool-${place.schema}`;
  const store = keep(
    await open({ url: `${place.url}&application_name=${name}`, maxConnections: 3, timeoutSeconds: 60 }),
  );
  const holder = keep(await lock(place, "logs"));
  const appends = Promise.all(Array.from({ length: 50 }, () => store.control.append("log", ["1"], 100)));
  await until(async () => (await sessionsOf(place, name)).filter(({ waits }) => waits === "Lock").length === 2);
  assert.ok(await write(store));
  assert.equal((await sessionsOf(place, name)).length, 3);
  await holder.close();
  await store.close();
  await appends;
  await until(async () => (await sessionsOf(place, name)).length === 0);
});

onPostgres("a statement that waits too long for a lock is given up on the server too", async (place, keep) => {
  const name = `lock-${place.schema}`;
  const store = keep(await openSoon({ url: `${place.url}&application_name=${name}`, timeoutSeconds: 1 }));
  const holder = keep(await lock(place, "logs"));
  const appends = Array.from({ length: 30 }, () => store.control.append("log", ["1"], 100));
  for (const { reason } of await Promise.allSettled(appends)) assert.match(reason.message, /no answer within 1 s/);
  await until(async () => (await sessionsOf(place, name)).every(({ waits }) => waits !== "Lock"));
  await holder.close();
  await resumes(store);
  assert.deepEqual(await store.control.read("log", { limit: 1 }), []);
});

onPostgres("works on with fewer connections than it may have", async (place, keep) => {
  const role = `few_${place.schema}`;
  await place.admin(`CREATE ROLE ${role} LOGIN PASSWORD '${PASSWORD}' CONNECTION LIMIT 1 IN ROLE app`);
  const store = keep(await open({ url: place.url.replace("//app:", `//${role}:`), timeoutSeconds: 60 }));
  await Promise.all(Array.from({ length: 200 }, () => store.control.append("log", ["1"], 1000)));
  assert.equal((await store.control.read("log", { limit: 999 })).length, 200);
});

onPostgres("says why it cannot connect, and shows no password", async ({ url, port }) => {
  const cases = [
    [url.replace(PASSWORD, "wrong-secret"), /password authentication failed for user "app"/],
    [url.replace(`:${PASSWORD}`, ""), /asks for a password/],
    [url.replace("/app?", "/nothing?"), /database "nothing" does not exist/],
    [url.replace(`:${port}`, `:${await freePort()}`), /ECONNREFUSED|refused/i],
    [`${url}&sslmode=require`, /does not support SSL/],
    [url.replace("//app:", `//${PASSWORD}:`), /for user "\*\*\*"/],
  ];
  for (const [wrong, message] of cases) {
    const error = await open({ url: wrong }).catch((refusal) => refusal);
    assert.equal(error.kind, "unavailable");
    assert.match(error.message, message);
    assert.doesNotMatch(inspect(error, { depth: 9 }), /-secret/);
  }
});

test(
  "connects through a Unix socket, where sslmode does not apply",
  needs("postgres"),
  tidily(async (keep) => {
    const { port, admin } = keep(await startPostgres({ settings: { unix_socket_directories: ".." } }));
    const [{ data_directory: data }] = await admin("SHOW data_directory");
    const url = `postgres://app:${PASSWORD}@/app?host=${dirname(data)}&port=${port}&sslmode=require`;
    assert.ok(await write(keep(await open({ url }))));
  }),
);

describe("in an outage", () => {
  let starting = null;
  after(async () => (await starting)?.stop());
  const withServer = (name, body) =>
    test(
      name,
      needs("postgres", "ps"),
      tidily(async (keep) => {
        starting ??= startPostgres();
        await body(await starting, keep);
      }),
    );

  withServer("calls are refused while the server is down, it is logged once, and they resume", async (server, keep) => {
    const { lines, log } = recordingLog();
    const store = keep(await open({ url: server.url }, { log }));
    await write(store);
    await server.stop();
    for (let n = 0; n < 3; n++) await assert.rejects(write(store), { kind: "unavailable" });
    await server.restart();
    await resumes(store);
    assert.match(lines.join("\n"), /^warn .*is unavailable.*\ninfo .*is available again[^\n]*$/);
  });

  withServer("every call is refused while the server is frozen, and they resume", async (server, keep) => {
    const store = keep(await openSoon({ url: server.url, timeoutSeconds: 0.5 }));
    server.freeze();
    keep({ stop: server.thaw });
    for (const calls of [100, 1]) {
      const results = await Promise.allSettled(Array.from({ length: calls }, () => write(store)));
      assert.deepEqual([...new Set(results.map(({ reason }) => reason?.kind))], ["unavailable"]);
    }
    await assert.rejects(open({ url: server.url, timeoutSeconds: 0.1 }), /no answer within 0.1 s/);
    server.thaw();
    await resumes(store);
  });

  for (const target of ["SYSTEM", "DATABASE app"]) {
    withServer(`calls are refused while ALTER ${target} makes it read-only, and resume`, async (server, keep) => {
      const store = keep(await open({ url: server.url }));
      const setReadOnly = async (value) => {
        await server.admin(`ALTER ${target} SET default_transaction_read_only = ${value}`);
        await server.admin("SELECT pg_reload_conf()");
      };
      await setReadOnly("on");
      // A database's setting reaches only new sessions.
      if (target !== "SYSTEM")
        await server.admin("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app'");
      await until(async () => /unavailable: it is read-only/.test((await refusalOf(store)).message));
      await assert.rejects(store.control.get("s", "k"), { kind: "unavailable" });
      const { problems } = await keep(await open({ url: server.url }, { readOnly: true })).check();
      assert.match(problems[0].cause, /is read-only/);
      await setReadOnly("off");
      await resumes(store);
    });
  }

  withServer("a standby can only be read, and is taken into use once it is promoted", async (server, keep) => {
    const first = keep(await open({ url: server.url }));
    await Promise.all([resumes(first), first.jobs.add([job()])]);
    const standby = keep(await startPostgres({ standbyOf: server }));
    await assert.rejects(open({ url: standby.url }), { kind: "unavailable", message: /read-only/ });
    const reader = keep(await open({ url: standby.url }, { readOnly: true }));
    assert.equal((await reader.control.get("s", "k")).json, "1");
    assert.equal((await reader.jobs.observe([queueConfig("q")]))[0].startable, 1);
    assert.match((await reader.check()).problems[0].cause, /is a standby/);

    const store = keep(await open({ url: standby.url.replace(/\/app$/, `,127.0.0.1:${server.port}/app`) }));
    await write(store);
    await server.stop();
    await assert.rejects(write(store), { kind: "unavailable" });
    await standby.admin("SELECT pg_promote()");
    await resumes(store);
  });
});
