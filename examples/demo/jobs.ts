import { setTimeout } from "node:timers/promises";
import type { Job } from "millrace";

/** CPU-bound: it keeps its thread busy from start to end. */
export function countPrimes({ below }: { below: number }) {
  let primes = 0;
  for (let candidate = 2; candidate < below; candidate++) {
    let divisor = 2;
    while (divisor * divisor <= candidate && candidate % divisor !== 0) divisor++;
    if (divisor * divisor > candidate) primes++;
  }
  return { primes };
}

/** It only waits, as a call to another service would. */
export async function sleep({ seconds }: { seconds: number }, job: Job) {
  await setTimeout(seconds * 1000, undefined, { signal: job.signal });
  return { seconds };
}
