import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { createClient } from "millrace";
import type * as jobs from "./jobs.ts";

const WAVE_SECONDS = 12;
const QUIET_SECONDS = 12;
const PEAK_JOBS_A_SECOND = 12;

/** Sends waves of jobs with quiet between them, so that the workers can be seen to come and go. */
export async function sendWaves(url: string): Promise<never> {
  const client = createClient<typeof jobs>({ url, token: process.env.MILLRACE_TOKEN });
  for (;;) {
    for (let second = 0; second < WAVE_SECONDS; second++) {
      const length = Math.round(PEAK_JOBS_A_SECOND * Math.sin((Math.PI * (second + 1)) / (WAVE_SECONDS + 1)));
      const calls = Array.from({ length }, () => ({ name: "sleep" as const, data: { seconds: 0.5 + Math.random() } }));
      await client.enqueueMany("calls", calls);
      await client.enqueue("numbers", "countPrimes", { below: 100_000 * length });
      await setTimeout(1000);
    }
    await setTimeout(QUIET_SECONDS * 1000);
  }
}
