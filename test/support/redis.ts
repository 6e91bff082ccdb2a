import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { Redis } from "ioredis";
import { folder, freePort, until } from "./basics.ts";

const running = new Set();
process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
});

/** Resolves once the server has logged that it is ready, which proves that the port is this server's. */
function launch(args, dir) {
  const child = spawn("redis-server", args, { cwd: dir, stdio: ["ignore", "pipe", "ignore"] });
  running.add(child);
  return new Promise((resolve, reject) => {
    let output = "";
    child.stdout.on("data", (chunk) => {
      output = (output + chunk).slice(-4000);
      if (/Ready to accept connections|\+monitor master/.test(output)) resolve(child);
    });
    child.on("error", reject);
    child.on("exit", () => {
      running.delete(child);
      reject(new Error(`redis-server ended:\n${output}`));
    });
  });
}

/** Runs one command on a connection of its own. */
export async function callRedis(connection, command) {
  const client = new Redis({ host: "127.0.0.1", protocol: 2, retryStrategy: null, ...connection });
  client.on("error", () => {});
  try {
    return await client.call(...command);
  } finally {
    client.disconnect();
  }
}

/** `argsFor(port, dir)` gives the command line. Another test may take a free port first, so it tries a few. */
async function startServer(argsFor, connection = {}) {
  const dir = folder();
  const attempt = async (triesLeft) => {
    const port = await freePort();
    const args = [...(await argsFor(port, dir)), "--bind", "127.0.0.1"].map(String);
    return launch(args, dir).then(
      (child) => ({ port, args, child }),
      (error) => (triesLeft > 0 ? attempt(triesLeft - 1) : Promise.reject(error)),
    );
  };
  let { port, args, child } = await attempt(3);
  const server = {
    port,
    get pid() {
      return child.pid;
    },
    /** Ends it as a crash would. */
    async stop() {
      if (!running.has(child)) return;
      child.kill("SIGKILL");
      await once(child, "exit");
    },
    /** Starts it again on the same port and folder, stopping it first if need be. */
    async restart() {
      await server.stop();
      child = await launch(args, dir);
    },
    // Deno's `child.kill` sends only one signal in a child's life.
    freeze: () => process.kill(child.pid, "SIGSTOP"),
    thaw: () => process.kill(child.pid, "SIGCONT"),
    call: (...command) => callRedis({ port, ...connection }, command),
  };
  return server;
}

/**
 * A redis-server on a free loopback port: `{url, port, stop(), restart(), freeze(), thaw(), call(...command)}`.
 * Options: `aof` (every write survives `restart`), `password`, `tls` (from `makeCertificate`), and more `args`.
 */
export async function startRedis({ aof = false, password, tls, args = [] } = {}) {
  const server = await startServer(
    (port) => [
      ...(tls ? ["--port", 0, "--tls-port", port, "--tls-ca-cert-file", tls.caFile] : ["--port", port]),
      ...(tls ? ["--tls-cert-file", tls.certFile, "--tls-key-file", tls.keyFile] : []),
      ...["--save", "", "--repl-diskless-sync-delay", 0],
      ...(aof ? ["--appendonly", "yes", "--appendfsync", "always"] : []),
      ...(password ? ["--requirepass", password, "--masterauth", password] : []),
      ...args,
    ],
    { password },
  );
  const login = password ? `:${encodeURIComponent(password)}@` : "";
  return Object.assign(server, { url: `${tls ? "rediss" : "redis"}://${login}127.0.0.1:${server.port}` });
}

/** A master, a replica and a sentinel: `{url, master, replica, sentinel, replicated(), stop()}`. Stop `master` to fail over. */
export async function startSentinel({ password } = {}) {
  const master = await startRedis({ password });
  const replica = await startRedis({ password, args: ["--replicaof", "127.0.0.1", master.port] });
  const replicated = async () => {
    const offsetOf = async (server) => Number(/master_repl_offset:(\d+)/.exec(await server.call("INFO"))[1]);
    const offset = await offsetOf(master);
    await until(async () => /master_link_status:up/.test(await replica.call("INFO")));
    await until(async () => (await offsetOf(replica)) >= offset);
  };
  await replicated();
  const sentinel = await startServer((port, dir) => {
    const lines = [
      `sentinel monitor main 127.0.0.1 ${master.port} 1`,
      "sentinel down-after-milliseconds main 1000",
      "sentinel failover-timeout main 3000",
      password ? `sentinel auth-pass main ${password}` : "",
    ];
    writeFileSync(join(dir, "sentinel.conf"), lines.join("\n"));
    return [join(dir, "sentinel.conf"), "--sentinel", "--port", port];
  });
  await until(async () => (await sentinel.call("SENTINEL", "REPLICAS", "main"))[0]?.includes("ok"));
  const url = `redis://${password ? `:${password}@` : ""}127.0.0.1:${sentinel.port}?sentinel=main`;
  const stop = () => Promise.all([sentinel, replica, master].map((server) => server.stop()));
  return { url, master, replica, sentinel, replicated, stop };
}

/** A Redis Cluster of three masters: `{url, nodes, stop()}`. */
export async function startCluster() {
  const hasFixedBusPort = / v=6\./.test(spawnSync("redis-server", ["--version"], { encoding: "utf8" }).stdout);
  const nodes = [];
  for (const [first, last] of [
    [0, 5460],
    [5461, 10922],
    [10923, 16383],
  ]) {
    let busPort = 0;
    const node = await startServer(async (port) => {
      busPort = hasFixedBusPort ? port + 10_000 : await freePort();
      return [
        "--port",
        port,
        "--cluster-enabled",
        "yes",
        ...(hasFixedBusPort ? [] : ["--cluster-port", busPort]),
        "--save",
        "",
      ];
    });
    await node.call("CLUSTER", "ADDSLOTS", ...Array.from({ length: last - first + 1 }, (_, at) => first + at));
    for (const other of nodes) await other.call("CLUSTER", "MEET", "127.0.0.1", node.port, busPort);
    nodes.push(node);
  }
  for (const node of nodes) await until(async () => /cluster_state:ok/.test(await node.call("CLUSTER", "INFO")));
  const stop = () => Promise.all(nodes.map((node) => node.stop()));
  return { url: `redis://127.0.0.1:${nodes[0].port}?cluster=true`, nodes, stop };
}

/** An authority, and a certificate from it for 127.0.0.1 that serves both ends. Needs openssl. */
export function makeCertificate() {
  const dir = folder();
  const request = (name, ...more) => {
    const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", `${name}.key`];
    const args = ["req", "-x509", ...key, "-out", `${name}.crt`, "-subj", `/CN=${name}`, ...more];
    const { status, stderr } = spawnSync("openssl", args, { cwd: dir });
    if (status !== 0) throw new Error(`openssl failed: ${stderr}`);
  };
  request("ca");
  const extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"];
  request("leaf", "-CA", "ca.crt", "-CAkey", "ca.key", ...extensions);
  return { caFile: join(dir, "ca.crt"), certFile: join(dir, "leaf.crt"), keyFile: join(dir, "leaf.key") };
}
