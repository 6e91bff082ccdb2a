import { defineConfig } from "millrace";

export default defineConfig({
  handlers: "./jobs.ts",
  queues: {
    emails: { sla: { targetSeconds: 2 }, workers: { min: 0, max: 20 } },
    images: { sla: { targetSeconds: 10 }, workers: { min: 0, max: 2 } },
    reports: { profile: "background", workers: { max: 1 }, jobs: { timeoutSeconds: 3600 } },
    // The CRM allows 10 calls a second, counted as they arrive. millrace counts a job as it starts, which is earlier.
    // In any second the CRM can see the 8 that start in it, and the 2 that were under way when it began.
    crm: { workers: { min: 0, max: 2 }, jobs: { rateLimit: { max: 8, perSeconds: 1 }, maxActive: 2 } },
  },
  recurring: [
    { cron: "0 3 * * *", timeZone: "Europe/Berlin", queue: "reports", name: "nightlyReport", overlap: "skip" },
  ],
});
