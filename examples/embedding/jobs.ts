import { setTimeout } from "node:timers/promises";
import type { Job } from "millrace";

export async function sendReceipt({ orderId }: { orderId: string }, job: Job) {
  // Stands in for a call to a mail service.
  await setTimeout(200);
  job.log("sent a receipt", { orderId });
  return { orderId };
}
