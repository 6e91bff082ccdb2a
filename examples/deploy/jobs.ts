import { setTimeout } from "node:timers/promises";
import type { Job } from "millrace";

export async function sleep({ seconds }: { seconds: number }, job: Job) {
  await setTimeout(seconds * 1000, undefined, { signal: job.signal });
}
