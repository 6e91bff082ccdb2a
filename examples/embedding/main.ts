// millrace inside your own Hono app: bun examples/embedding/main.ts
import { once } from "node:events";
import process from "node:process";
import { createManager } from "millrace";
import { createApp } from "./app.ts";

const manager = createManager({
  handlers: new URL("./jobs.ts", import.meta.url).href,
  // The app has the port. Set MILLRACE_TOKEN before it listens beyond this machine.
  server: { enabled: false },
  queues: { emails: { sla: { targetSeconds: 5 }, workers: { min: 0, max: 10 } } },
});
await manager.start();

const app = await createApp(manager);
const server = Bun.serve({ hostname: "127.0.0.1", port: Number(process.env.PORT ?? 3000), fetch: app.fetch });
console.log(`Order:  curl -X POST ${server.url}orders/tea\nWatch:  ${server.url}millrace/`);

await new Promise((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve));

// Take no new request, and give those under way a moment to enqueue. An open dashboard's event stream would never end.
await Promise.race([server.stop(), once(AbortSignal.timeout(2000), "abort")]);
// Lets running jobs finish, ends the event streams and closes the store.
await manager.stop();
await server.stop(true);
