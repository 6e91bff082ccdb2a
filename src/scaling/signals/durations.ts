import type { Percentiles } from "../../model/scaling.ts";

/** The spread of some durations. It never changes, and answers each question in logarithmic time. */
export class Durations {
  static readonly NONE = new Durations([]);
  readonly percentiles: Percentiles;
  readonly #sorted: Float64Array;
  /** Entry `n` is the sum of the `n` shortest. */
  readonly #sums: number[] = [0];

  constructor(samples: readonly number[]) {
    const sorted = new Float64Array(samples).sort();
    let sum = 0;
    for (const sample of sorted) {
      sum += sample;
      this.#sums.push(sum);
    }
    this.#sorted = sorted;
    this.percentiles = Object.freeze({
      p50: percentile(sorted, 50),
      p95: percentile(sorted, 95),
      p99: percentile(sorted, 99),
      mean: sum / Math.max(1, sorted.length),
      samples: sorted.length,
    });
  }

  get size(): number {
    return this.#sorted.length;
  }

  /** How many lasted `seconds` or less. */
  countUpTo(seconds: number): number {
    let low = 0;
    let high = this.#sorted.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.#sorted[middle] ?? 0) <= seconds) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  sumOfShortest(count: number): number {
    return this.#sums[count] ?? 0;
  }
}

/** By nearest rank; 0 when there is nothing. */
export function percentile(sorted: ArrayLike<number>, percent: number): number {
  return sorted[Math.max(0, Math.ceil((sorted.length * percent) / 100) - 1)] ?? 0;
}

/** The latest durations, up to a fixed number. */
export class RecentDurations {
  readonly #capacity: number;
  #samples: number[] = [];
  #next = 0;
  #spread: Durations | undefined = Durations.NONE;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  add(samples: readonly number[]): void {
    for (const sample of samples) {
      if (!Number.isFinite(sample)) continue;
      this.#samples[this.#next] = Math.max(0, sample);
      this.#next = (this.#next + 1) % this.#capacity;
      this.#spread = undefined;
    }
  }

  clear(): void {
    if (this.#samples.length === 0) return;
    this.#samples = [];
    this.#next = 0;
    this.#spread = Durations.NONE;
  }

  get spread(): Durations {
    this.#spread ??= new Durations(this.#samples);
    return this.#spread;
  }
}
