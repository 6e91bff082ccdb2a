// Takes the README's picture from a real manager under made-up traffic. It needs chromium on PATH, and two minutes.
//   bun scripts/screenshot.ts [FILE]
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import sharp from "sharp";
import { createManager, type Manager } from "../src/index.ts";
import { launchBrowser } from "../test/support/browser.ts";

const RUN_SECONDS = 110;
const file = process.argv[2] ?? fileURLToPath(new URL("../docs/dashboard.png", import.meta.url));
const dir = mkdtempSync(join(tmpdir(), "millrace-screenshot-"));

const manager = createManager({
  store: `sqlite:${join(dir, "millrace.db")}`,
  handlers: fileURLToPath(new URL("./screenshot-jobs.ts", import.meta.url)),
  server: { port: 0 },
  log: { level: "error" },
  // The jobs only sleep, so the picture need not depend on the machine's size.
  limits: { enabled: false },
  cluster: { hostId: "web-1" },
  queues: {
    images: { profile: "bursty", sla: { targetSeconds: 10 }, workers: { min: 1, max: 40 } },
    emails: { sla: { targetSeconds: 15 } },
    payments: "critical",
    webhooks: { sla: { targetSeconds: 20 }, workers: { min: 0 } },
    exports: { sla: { targetSeconds: 30 }, workers: { max: 2 } },
    "search-index": "background",
    reports: "background",
    ledger: "exclusive",
  },
  recurring: [{ cron: "0 3 * * *", timeZone: "Europe/London", queue: "reports", name: "nightlyReport" }],
});

const browser = await launchBrowser();
try {
  await manager.start();
  await manager.overrideMinWorkers("emails", 3, { ttlSeconds: 3600, reason: "newsletter" });
  const page = await browser.newPage({ viewport: { width: 1360, height: 920 }, deviceScaleFactor: 2 });
  await page.goto(`${manager.url}/#queue/images`);
  await page.getByRole("button", { name: "Failed" }).click();
  for (let second = 0; second < RUN_SECONDS; second++) {
    await Promise.all([sendTraffic(manager, second), setTimeout(1000)]);
  }
  const picture = await page.screenshot();
  await sharp(picture).png({ palette: true, dither: 0 }).toFile(file);
  console.log(`wrote ${file}`);
} finally {
  await browser.close();
  await manager.stop({ hurry: true });
  rmSync(dir, { recursive: true, force: true });
}

async function sendTraffic(client: Manager, second: number): Promise<void> {
  const wave = (peakSecond: number, height: number) => height * Math.exp(-(((second - peakSecond) / 13) ** 2));
  const send = (queue: string, name: string, rate: number, seconds: number) => {
    const length = Math.floor(rate + Math.random());
    const jobs = Array.from({ length }, () => ({ name, data: { seconds: seconds * (0.5 + Math.random()) } }));
    return length > 0 ? client.enqueueMany(queue, jobs) : undefined;
  };
  await send("images", "resize", 1.5 + wave(35, 11) + wave(108, 17), 1.5);
  await send("emails", "welcome", 3, 0.4);
  await send("payments", "charge", 2, 0.8);
  await send("webhooks", "deliver", 1 + wave(100, 4), 0.6);
  if (second === 85) await send("exports", "exportOrders", 14, 25);
  const errors = [
    "unsupported image format: HEIC",
    "GET /uploads/8f31.jpg answered 404",
    "the image is 21,000 pixels wide; the limit is 16,384",
  ];
  const error = errors[(second - 20) / 35];
  if (error) await client.enqueue("images", "resize", { seconds: 0.2, error });
}
