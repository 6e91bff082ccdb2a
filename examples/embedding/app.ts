import { randomUUID } from "node:crypto";
import { Hono } from "hono";
import type { Manager } from "millrace";
import { airlockMiddleware, enqueueWith, jobTask, queueExecutor } from "millrace/airlock";

const sendReceipt = jobTask<{ orderId: string }>("sendReceipt", { queue: "emails" });
const IN_STOCK = ["tea", "coffee"];

/** A shop, with millrace's API and dashboard under /millrace. */
export async function createApp(manager: Manager): Promise<Hono> {
  const app = new Hono();
  app.route("/millrace", await manager.routes());

  app.use("/orders/*", airlockMiddleware({ executor: queueExecutor(manager) }));
  app.post("/orders/:item", (c) => {
    const orderId = randomUUID();
    // The airlock holds this back until the request has succeeded, so a refused order gets no receipt.
    enqueueWith({ id: `receipt-${orderId}` }, sendReceipt, { orderId });
    if (!IN_STOCK.includes(c.req.param("item"))) return c.json({ error: "out of stock" }, 409);
    return c.json({ orderId }, 201);
  });
  return app;
}
