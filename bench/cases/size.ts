import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { median, rssMb, scratchFolder } from "../support.ts";
import { drainedTo, fill, HANDLERS, managerOn, sqliteFile } from "./millrace.ts";

const DRAINED = 90_000;
const TICKS_A_SECOND = 100;

/** The time of a whole cycle beside a waiting backlog, then the rate over its first jobs. */
export async function backlog({ jobs }: { jobs: number }) {
  const { manager, loop } = managerOn(sqliteFile(), { count: 1, concurrency: 100 });
  await manager.override("q", { maxWorkers: 0 });
  await manager.start();
  await fill(manager, jobs);
  const cyclesMs: number[] = [];
  for (let cycle = 0; cycle < 300; cycle++) {
    const beganMs = performance.now();
    await loop()?.step();
    cyclesMs.push(performance.now() - beganMs);
  }
  const beganMs = performance.now();
  await manager.resetToNormal("q");
  const left = await drainedTo(manager, jobs - DRAINED);
  return { rate: ((jobs - left) * 1000) / (performance.now() - beganMs), cycleMs: median(cyclesMs), rssMb: rssMb() };
}

/** `millrace start` with 100 queues at zero workers, as Linux accounts for it. */
export async function idle({ seconds }: { seconds: number }) {
  const file = join(scratchFolder(), "millrace.config.json");
  const queues = Object.fromEntries(Array.from({ length: 100 }, (_, index) => [`q${index}`, "background"]));
  writeFileSync(file, JSON.stringify({ handlers: HANDLERS, server: { port: 0 }, queues }));
  const main = fileURLToPath(new URL("../../src/cli/main.ts", import.meta.url));
  const child = spawn(process.execPath, [main, "start", "--config", file], { stdio: ["ignore", "pipe", "inherit"] });
  process.on("exit", () => child.kill("SIGKILL"));
  await once(child.stdout, "data");
  await setTimeout(seconds * 500);
  const cpuSeconds = () => {
    const [user, system] =
      readFileSync(`/proc/${child.pid}/stat`, "utf8").split(") ")[1]?.split(" ").slice(11, 13) ?? [];
    return (Number(user) + Number(system)) / TICKS_A_SECOND;
  };
  const before = cpuSeconds();
  await setTimeout(seconds * 1000);
  const rssKb = /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))?.[1];
  return { cpuPercent: (100 * (cpuSeconds() - before)) / seconds, rssMb: Number(rssKb) / 1024 };
}

/** A million jobs in tenths, with each worker replaced after 500. */
export async function soak() {
  const store = sqliteFile();
  const { manager } = managerOn(store, { count: 2, concurrency: 50, maxJobs: 500 });
  await manager.start();
  const figures: Record<string, number> = {};
  for (let tenth = 1; tenth <= 10; tenth++) {
    await fill(manager, 100_000);
    await drainedTo(manager);
    figures[`rssMb${tenth}`] = rssMb();
    figures[`fileMb${tenth}`] = (statSync(store.path).size + statSync(`${store.path}-wal`).size) / 2 ** 20;
  }
  return figures;
}
