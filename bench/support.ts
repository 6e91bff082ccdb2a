import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";

/** A folder that is removed when the process exits. */
export function scratchFolder(): string {
  const dir = mkdtempSync(join(tmpdir(), "millrace-bench-"));
  process.on("exit", () => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** A Redis of its own on a free loopback port, which ends with the process. Without `fsync` it stores nothing on disk. */
export async function startRedis(fsync?: "always" | "everysec") {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const address = probe.address();
  await once(probe.close(), "close");
  if (typeof address !== "object" || !address) throw new Error("no free port");
  const { port } = address;
  const persistence = fsync ? ["--appendonly", "yes", "--appendfsync", fsync, "--dir", scratchFolder()] : [];
  const server = spawn("redis-server", ["--port", `${port}`, "--bind", "127.0.0.1", "--save", "", ...persistence]);
  process.on("exit", () => server.kill("SIGKILL"));
  await new Promise((resolve, reject) => {
    server.stdout.on("data", (text) => String(text).includes("Ready to accept") && resolve(undefined));
    server.on("error", () => reject(new Error("this benchmark needs redis-server on the PATH")));
    server.on("exit", () => reject(new Error("redis-server did not start")));
  });
  return { url: `redis://127.0.0.1:${port}`, connection: { host: "127.0.0.1", port } };
}

export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.min(sorted.length - 1, Math.floor(share * sorted.length))] ?? Number.NaN;
}

export function median(values: readonly number[]): number {
  return quantile(values, 0.5);
}

export function rssMb(): number {
  return process.memoryUsage.rss() / 2 ** 20;
}
