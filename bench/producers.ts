// The producers of the whole path, in a process of their own as an application's are. Each adds one job, waits for the answer, and goes on.
import { once } from "node:events";
import process from "node:process";
import { Queue } from "bullmq";
import { createClient } from "../src/client/index.ts";
import { PAYLOADS } from "./payloads.ts";

export interface Production {
  to: { bullmq: { host: string; port: number } } | NonNullable<Parameters<typeof createClient>[0]>;
  /** They share this many clients. The enqueues that one HTTP client makes at the same moment share a request. */
  clients: number;
  producers: number;
  jobs: number;
}

const { to, clients, producers, jobs }: Production = JSON.parse(process.argv[2] ?? "");
const { name, dataOf } = PAYLOADS.real;

async function connect(): Promise<(data: unknown) => Promise<unknown>> {
  if ("bullmq" in to) {
    const queue = new Queue("q", { connection: to.bullmq });
    await queue.waitUntilReady();
    return (data) => queue.add(name, data);
  }
  const client = createClient(to);
  await client.queue("q");
  return (data) => client.enqueue("q", name, data);
}

const adders = await Promise.all(Array.from({ length: clients }, connect));
// Made ahead, so that making them takes no side's time.
const unsent = Array.from({ length: jobs }, (_, index) => dataOf(index)).values();
process.on("disconnect", () => process.exit(0));
process.send?.("ready");
await once(process, "message");
await Promise.all(
  Array.from({ length: producers }, async (_, producer) => {
    for (const data of unsent) await adders[producer % clients]?.(data);
  }),
);
process.send?.("done");
