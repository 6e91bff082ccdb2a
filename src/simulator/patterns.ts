import type { Trace } from "../model/trace.ts";
import { logNormal, seededRandom } from "./random.ts";

export const PATTERNS = ["steady", "ramp", "spike", "burst"] as const;
export type PatternName = (typeof PATTERNS)[number];

export const PATTERN_SECONDS = 1800;
export const PATTERN_JOB_SECONDS = 2;

/** Jobs a second, at each second of the pattern. */
export const PATTERN_RATES: Record<PatternName, (second: number) => number> = {
  steady: () => 10,
  ramp: (second) => 2 + 18 * Math.min(1, Math.max(0, (second - 300) / 900)),
  spike: (second) => (second >= 600 && second < 900 ? 40 : 4),
  burst: (second) => (second % 300 >= 120 && second % 300 < 180 ? 30 : 2),
};

/** Half an hour of random (Poisson) arrivals at the pattern's rate, with log-normal job times of 2 s on average. */
export function generatePattern(name: PatternName, seed = 1): Trace {
  const random = seededRandom(seed);
  return randomTrace(random, PATTERN_SECONDS, PATTERN_RATES[name], () => logNormal(random, PATTERN_JOB_SECONDS, 0.5));
}

/** A job at second 0, then Poisson arrivals at a rate that may change each second. */
export function randomTrace(
  random: () => number,
  seconds: number,
  rateAt: (second: number) => number,
  durationAt: (second: number) => number,
): Trace {
  const arrivals = [0];
  for (let second = 0; second < seconds; second++) {
    const rate = rateAt(second);
    const gap = () => -Math.log(random()) / rate;
    for (let offset = gap(); offset < 1; offset += gap()) arrivals.push(second + offset);
  }
  return {
    arrivalSeconds: Float64Array.from(arrivals),
    durationSeconds: Float64Array.from(arrivals, (at) => durationAt(at)),
  };
}
