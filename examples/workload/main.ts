// `bun run workload`: starts stand-ins for the outside world, gives millrace a morning's work, and waits for the end.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { createManager } from "millrace";
import sharp from "sharp";
import type * as jobs from "./jobs.ts";
import config from "./millrace.config.ts";
import { startCrm } from "./services/crm.ts";
import { startDatabase } from "./services/database.ts";
import { startMailbox } from "./services/mailbox.ts";

const NEW_USERS = 60;
const QUERY_MS = 50;

const database = await startDatabase(() => setTimeout(QUERY_MS));
const mailbox = await startMailbox();
// Like a real API, it now and then refuses a call that is within the limit.
const crm = await startCrm((): boolean => crm.calls.length % 25 === 24);
Object.assign(process.env, { DATABASE_URL: database.url, SMTP_URL: mailbox.url, CRM_URL: crm.url });

const folder = mkdtempSync(join(tmpdir(), "millrace-workload-"));
process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
const photo = join(folder, "photo.png");
await sharp({ create: { width: 2400, height: 1600, channels: 3, background: "teal" } }).toFile(photo);

const handlers = new URL("./jobs.ts", import.meta.url).href;
const manager = createManager<typeof jobs>({ ...config, handlers, store: `sqlite:${join(folder, "jobs.db")}` });
await manager.start();

for (let userId = 1; userId <= NEW_USERS; userId++) await manager.enqueue("emails", "welcome", { userId });
for (const width of [120, 600, 1200]) {
  await manager.enqueue("images", "resize", { from: photo, to: join(folder, `${width}.webp`), width });
}
// It also runs by itself, at three each night.
const report = await manager.waitForResult("reports", await manager.enqueue("reports", "nightlyReport"));

while ((await manager.queues()).some(({ jobs }) => jobs.waiting + jobs.delayed + jobs.active > 0))
  await setTimeout(200);
const images = await manager.queue("images");
await manager.stop();

const refused = crm.calls.filter(({ status }) => status === 429).length;
console.log(`
Mails received:        ${mailbox.recipients.length}
Images resized:        ${images.jobs.completed}
Contacts in the CRM:   ${crm.calls.length - refused}, after ${refused} answers of 429
Users by domain:       ${JSON.stringify(report)}
Database connections:  ${database.counts.opened} opened, ${database.counts.quit} closed`);
for (const service of [database, mailbox, crm]) service.close();
