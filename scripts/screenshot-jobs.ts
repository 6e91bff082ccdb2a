import { setTimeout } from "node:timers/promises";
import type { Job } from "../src/model/job.ts";

interface Work {
  seconds: number;
  error?: string;
}

/** Stands in for real work: it takes its time, reports its progress, and fails if it is told to. */
export default async function work({ seconds, error }: Work, job: Job) {
  for (let percent = 0; percent < 100; percent += 10) {
    job.progress(percent);
    await setTimeout(seconds * 100, undefined, { signal: job.signal });
  }
  if (error) job.fail(error);
}
