import assert from "node:assert/strict";
import { once } from "node:events";
import { describe, test } from "node:test";
import { inspect } from "node:util";
import { Queue, Worker } from "bullmq";
import { Cluster } from "ioredis";
import { resolveStore, storeSchema } from "../../src/config/schema/store.ts";
import { toNewBatch } from "../../src/model/enqueue/new-batch.ts";
import { toAddress } from "../../src/store/redis/address.ts";
import { createClient } from "../../src/store/redis/client.ts";
import { needs, queueConfig, until } from "../support/basics.ts";
import { makeCertificate, startCluster, startRedis, startSentinel } from "../support/redis.ts";
import { claimOne, completed, drain, newJob, open, REDIS, recordingLog, tidily } from "./redis-support.ts";

const q = queueConfig("q");
const SECRET = "s3cr:t/p@ss#1";

async function runsAJob({ jobs, control }) {
  const heard = [];
  const unwatch = jobs.watch(["q", "next"], ({ source }) => heard.push(source));
  const {
    ids: [id],
  } = await jobs.add([newJob()]);
  const job = await claimOne(jobs, q);
  assert.deepEqual(await jobs.settle(q, [completed(job, "done", [newJob({ source: "next" })])]), [true]);
  assert.equal((await jobs.get("q", id)).result, "done");
  await until(() => heard.includes("next"));
  await jobs.maintain([q]);
  assert.ok(await control.put("space", "key", "1"));
  unwatch();
}

describe("a Redis address", () => {
  test("takes its parts from the URL, and never shows the password", () => {
    const address = toAddress({ url: " REDIS://me:p%40ss@[::1]:7000/2?prefix=shop " });
    assert.deepEqual(address.nodes, [{ host: "::1", port: 7000 }]);
    assert.deepEqual([address.username, address.password, address.db], ["me", "p@ss", 2]);
    assert.equal(address.description, "redis://[::1]:7000/2 (prefix shop)");
    const watched = toAddress({ url: "redis://a?sentinel=main&node=b:1&node=c" });
    assert.deepEqual(
      watched.nodes.map(({ host, port }) => `${host}:${port}`),
      ["a:26379", "b:1", "c:26379"],
    );
    assert.equal(toAddress({ url: "rediss://cache.example" }).tls.servername, "cache.example");
  });

  test("takes the parameters that hosting providers and other clients write", () => {
    const address = toAddress({ url: "redis://a?family=6&db=3&username=me&password=p%40ss&ssl=true" });
    assert.deepEqual([address.family, address.username, address.password], [6, "me", "p@ss"]);
    assert.equal(address.description, "rediss://a:6379/3");
    const tuned = "redis://a?connectTimeout=10000&maxRetriesPerRequest=null&enableReadyCheck=false&protocol=3";
    assert.deepEqual(toAddress({ url: tuned }), toAddress({ url: "redis://a" }));
  });

  test("has its TLS files resolved from the config's folder", () => {
    const store = storeSchema.parse({ url: "rediss://a", tls: { caFile: "ca.pem" } });
    assert.equal(resolveStore(store, "/etc/app").tls.caFile, "/etc/app/ca.pem");
  });

  for (const [config, message] of [
    [{ url: "redis://:hunter2/x@a" }, /percent-encode/],
    [{ url: "redis://me:12/hunter2@a" }, /database number/],
    [{ url: "redis://me:12?hunter2@a" }, /parameter/],
    [{ url: "redis://a?prefx=b" }, /did you mean "prefix"/],
    [{ url: "redis://a?family=hunter2" }, /needs 0, 4 or 6 as the value of family/],
    [{ url: "redis://a?cluster=maybe" }, /needs true or false as the value of cluster/],
    [{ url: "rediss://a?rejectUnauthorized=no" }, /needs true or false as the value of rejectUnauthorized/],
    [{ url: "redis://a?ssl_cert_reqs=required" }, /does not use TLS; start it with rediss/],
    [{ url: "redis://a", cluster: true, prefix: "bull" }, /needs braces/],
    [{ url: "redis://a/1?cluster=true" }, /only database 0/],
    [{ url: "redis://a?cluster=true&sentinel=main" }, /cannot be combined/],
    [{ url: "redis://a", nodes: ["b:1"] }, /needs sentinel or cluster/],
    [{ url: "redis://a", tls: { caFile: "/no/such/file" } }, /store.tls.caFile cannot be read/],
  ]) {
    test(`is refused with ${message}`, () => {
      const isClear = (error) => error.kind === "config" && message.test(error.message);
      assert.throws(
        () => toAddress(config),
        (error) => isClear(error) && !error.message.includes("hunter2"),
      );
    });
  }
});

describe("connecting to Redis", REDIS, () => {
  test(
    "a password lets it in, and a wrong one appears in no error",
    tidily(async (keep) => {
      const server = keep(await startRedis({ password: SECRET }));
      const url = `redis://127.0.0.1:${server.port}`;
      const store = keep(await open({ url: server.url }));
      await runsAJob(store);
      assert.equal(store.description, url);
      await runsAJob(keep(await open({ url: `${url}/3`, password: SECRET })));
      const refusal = await open({ url, password: "hunter2" }).catch((error) => error);
      assert.match(refusal.message, /WRONGPASS/);
      assert.doesNotMatch(inspect(refusal, { depth: 9 }), /hunter2/);
      await assert.rejects(open({ url }), /NOAUTH/);
      await assert.rejects(open({ url: `${server.url}/99` }), /out of range/);
    }),
  );

  test(
    "a user who may touch only the prefix, and no dangerous command, is enough",
    tidily(async (keep) => {
      const server = keep(await startRedis());
      await server.call("ACL", "SETUSER", "app", "on", ">pw", "~bull:*", "+@all", "-@dangerous");
      const store = keep(await open({ url: `redis://app:pw@127.0.0.1:${server.port}` }));
      await runsAJob(store);
      assert.equal((await store.jobs.observeWorkers(q)).workers.busy, 0);
    }),
  );

  test(
    "TLS checks the server, and shows a client certificate",
    needs("openssl"),
    tidily(async (keep) => {
      const tls = makeCertificate();
      const { url } = keep(await startRedis({ tls }));
      await runsAJob(keep(await open({ url, tls })));
      await assert.rejects(open({ url, tls: { ...tls, caFile: undefined } }), /certificate|issuer/i);
      await assert.rejects(open({ url, tls: { caFile: tls.caFile } }), { kind: "unavailable" });
    }),
  );

  test(
    "a self-signed certificate is accepted only when the config or the URL says so",
    needs("openssl"),
    tidily(async (keep) => {
      const { caFile } = makeCertificate();
      const tls = { caFile, certFile: caFile, keyFile: caFile.replace(/crt$/, "key") };
      const { url } = keep(await startRedis({ tls, args: ["--tls-auth-clients", "no"] }));
      for (const config of [
        storeSchema.parse({ url, tls: { rejectUnauthorized: false } }),
        { url: `${url}?rejectUnauthorized=false` },
        { url: `${url.replace("rediss", "redis")}?ssl=true&ssl_cert_reqs=CERT_NONE` },
      ]) {
        const store = keep(await open(config));
        await runsAJob(store);
        assert.equal(store.description, `${url} (certificate not checked)`);
      }
      for (const config of [
        { url },
        { url: `${url}?ssl_cert_reqs=optional` },
        { url: `${url}?rejectUnauthorized=false`, tls: { rejectUnauthorized: true } },
      ]) {
        await assert.rejects(open(config), /certificate/i);
      }
    }),
  );

  test(
    "the URL may name an IP version",
    tidily(async (keep) => {
      const { port } = keep(await startRedis());
      await runsAJob(keep(await open({ url: `redis://127.0.0.1:${port}?family=0` })));
      await runsAJob(keep(await open({ url: `redis://localhost:${port}?family=4` })));
      assert.equal(createClient(toAddress({ url: "redis://a?family=6" })).options.family, 6);
    }),
  );

  test(
    "the default prefix is BullMQ's, and two prefixes share nothing",
    tidily(async (keep) => {
      const server = keep(await startRedis());
      await keep(await open({ url: server.url })).jobs.add([newJob()]);
      assert.equal(await server.call("LLEN", "bull:q:wait"), 1);
      assert.deepEqual(await keep(await open({ url: `${server.url}?prefix=b` })).jobs.claim(q, 1), { jobs: [] });
    }),
  );

  test(
    "an unsafe eviction policy is warned of, and a newer format is refused",
    tidily(async (keep) => {
      const server = keep(await startRedis({ args: ["--maxmemory-policy", "allkeys-lru"] }));
      const { log, lines } = recordingLog();
      keep(await open({ url: server.url }, { log }));
      assert.match(lines.join(), /^warn .*noeviction, not allkeys-lru/);
      assert.equal(await server.call("SET", "bull:~millrace:format", 3, "GET"), "1");
      await assert.rejects(open({ url: server.url }), { kind: "config", message: /format 3.*upgrade millrace/ });
    }),
  );

  test(
    "through Sentinel, it follows a failover with its jobs and leases",
    tidily(async (keep) => {
      const group = keep(await startSentinel({ password: "hunter2" }));
      const store = keep(await open({ url: group.url }));
      const long = queueConfig("long", { jobs: { leaseSeconds: 600 } });
      await store.jobs.add([newJob({ source: "long" })]);
      const running = await claimOne(store.jobs, long);
      await runsAJob(store);
      await group.replicated();
      await group.master.stop();
      await assert.rejects(store.jobs.add([newJob()]), { kind: "unavailable" });
      // The end of a failover drops connections once more, also those that found the new master early.
      await until(async () =>
        (await group.sentinel.call("SENTINEL", "MASTER", "main")).includes(`${group.replica.port}`),
      );
      const settled = await until(() => store.jobs.settle(long, [completed(running)]).catch(() => undefined));
      assert.deepEqual(settled, [true]);
      await runsAJob(store);
    }),
  );

  test(
    "through Sentinel, it leaves a master that still answers but has been replaced",
    tidily(async (keep) => {
      const group = keep(await startSentinel());
      const store = keep(await open({ url: group.url }));
      await until(() => group.sentinel.call("SENTINEL", "FAILOVER", "main").catch(() => undefined));
      // Sentinel cuts off a server's clients as it promotes it, this test's among them.
      const ask = (...command) => group.replica.call(...command).catch(() => undefined);
      await until(async () => /role:master/.test(await ask("INFO")));
      const landsOnNewMaster = async () => {
        const {
          ids: [id],
        } = await store.jobs.add([newJob()]).catch(() => ({ ids: [] }));
        return ask("EXISTS", `bull:q:${id}`);
      };
      assert.ok(await until(landsOnNewMaster));
    }),
  );

  test(
    "on Redis Cluster it works with BullMQ's producers and workers, and outlasts a restart",
    tidily(async (keep) => {
      const cluster = keep(await startCluster());
      const store = keep(await open({ url: cluster.url }));
      await runsAJob(store);
      const members = [{ key: "{other}" }, { key: "}{", sequence: "{slot}" }, { sequence: "{slot}" }];
      await store.jobs.add(toNewBatch("q", members.map(newJob), newJob()).jobs);
      const perKey = { maxActive: 1, rateLimit: { max: 9, perSeconds: 1 } };
      assert.equal((await drain(store.jobs, queueConfig("q", { jobs: { perKey } }))).at(-1).batch.completed, 3);
      const connection = new Cluster([{ host: "127.0.0.1", port: cluster.nodes[1].port }]);
      const queue = new Queue("theirs", { connection, prefix: "{bull}" });
      const worker = new Worker("theirs", async () => 1, { connection, prefix: "{bull}" });
      await Promise.all([once(worker, "completed"), queue.add("a", {})]);
      assert.deepEqual(await store.jobs.discover(), ["theirs"]);
      assert.equal((await store.jobs.get("theirs", "1")).result, 1);
      // A graceful close can wait for ever on a Cluster: BullMQ reconnects the client whose end it is waiting for.
      await worker.close(true);
      await queue.close();
      connection.disconnect();

      await Promise.all(cluster.nodes.map((node) => node.stop()));
      await assert.rejects(store.jobs.add([newJob()]), { kind: "unavailable" });
      for (const node of cluster.nodes) await node.restart();
      await until(() => store.jobs.observe([q]).catch(() => undefined));
      await runsAJob(store);
    }),
  );
});
