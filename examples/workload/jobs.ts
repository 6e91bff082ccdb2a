import process from "node:process";
import type { Job } from "millrace";
import { createTransport } from "nodemailer";
import { Pool, type User } from "./pool.ts";

const CONNECTIONS_PER_WORKER = 2;
const REPORT_PAGE_SIZE = 25;

type Context = Awaited<ReturnType<typeof setup>>;

function address(variable: string): string {
  const value = process.env[variable];
  if (!value) throw new Error(`${variable} is not set`);
  return value;
}

/** Runs once in each worker, before its first job. What it returns is `job.context`. */
export async function setup() {
  // With `pool`, nodemailer connects at the first mail and stays connected.
  const mail = createTransport({ url: address("SMTP_URL"), pool: true, maxConnections: 1 });
  const database = new Pool(address("DATABASE_URL"));
  await database.fill(CONNECTIONS_PER_WORKER);
  return { mail, database };
}

/** Runs when a worker is retired, recycled or shut down. */
export async function teardown({ mail, database }: Context) {
  mail.close();
  await database.close();
}

export async function welcome({ userId }: { userId: number }, job: Job<Context>) {
  const { name, email } = await findUser(userId, job);
  // Sent only if this attempt succeeds.
  job.enqueue("syncContact", { userId }, { queue: "crm" });
  await job.context.mail.sendMail({
    from: "hello@example.com",
    to: email,
    subject: "Welcome",
    text: `Hello, ${name}!`,
  });
}

export async function resize({ from, to, width }: { from: string; to: string; width: number }) {
  // Imported here, so that the workers of other queues never load it.
  const { default: sharp } = await import("sharp");
  const written = await sharp(from).resize(width).toFile(to);
  return { width: written.width, height: written.height };
}

export async function syncContact({ userId }: { userId: number }, job: Job<Context>) {
  const body = JSON.stringify(await findUser(userId, job));
  const response = await fetch(`${address("CRM_URL")}/contacts`, { method: "POST", body, signal: job.signal });
  const answer = await response.text();
  // Uses up no try, and keeps the other workers from running into the same refusal.
  if (response.status === 429) job.retryAfter(Number(response.headers.get("retry-after")) || 1, { holdQueue: true });
  if (!response.ok) throw new Error(`the CRM answered ${response.status}: ${answer}`);
}

interface Tally {
  nextId: number;
  usersByDomain: Record<string, number>;
}

/** Counts users by mail domain, a page at a time. An attempt that is cut short costs one page at most. */
export async function nightlyReport(_data: unknown, job: Job<Context>) {
  const tally = (job.lastCheckpoint as Tally | undefined) ?? { nextId: 1, usersByDomain: {} };
  const counts = new Map(Object.entries(tally.usersByDomain));
  for (let { nextId } = tally; ; ) {
    job.signal.throwIfAborted();
    const page = await job.context.database.users(nextId, REPORT_PAGE_SIZE);
    if (page.length === 0) return Object.fromEntries(counts);
    for (const { id, email } of page) {
      const domain = email.slice(email.lastIndexOf("@") + 1);
      counts.set(domain, (counts.get(domain) ?? 0) + 1);
      nextId = id + 1;
    }
    await job.checkpoint({ nextId, usersByDomain: Object.fromEntries(counts) } satisfies Tally);
    job.progress({ lastUserId: nextId - 1 });
  }
}

async function findUser(id: number, job: Job<Context>): Promise<User> {
  const [user] = await job.context.database.users(id, 1);
  // No retry would help.
  return user?.id === id ? user : job.fail(`there is no user ${id}`);
}
