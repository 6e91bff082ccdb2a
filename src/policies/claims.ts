interface Claim {
  /** What the bounds give the queue whatever the budget says. */
  floor: number;
  /** What it wants beyond that, and how much of that it last got. */
  wanted: number;
  granted: number;
}

const NONE: Claim = { floor: 0, wanted: 0, granted: 0 };

/** Shares workers among queues that ask one at a time. Running sums keep each answer's cost constant. */
export class Claims {
  readonly #claims = new Map<string, Claim>();
  readonly #sums = { ...NONE };

  /** Every queue gets its floor, and the rest goes in proportion to what each wants beyond it. */
  grant(queue: string, floor: number, wish: number, affordable: number): number {
    const wanted = Math.max(0, wish - floor);
    this.#set(queue, { floor, wanted, granted: 0 });
    const spare = Math.max(0, affordable - this.#sums.floor);
    const share = this.#sums.wanted <= spare ? wanted : Math.ceil((wanted * spare) / this.#sums.wanted);
    // Others give up their excess when they are next asked; until then it is not there to give.
    const granted = Math.max(0, Math.min(share, spare - this.#sums.granted));
    this.#set(queue, { floor, wanted, granted });
    return floor + granted;
  }

  /** Drops the claims of queues that no longer ask. */
  retain(queues: ReadonlySet<string>): void {
    for (const queue of this.#claims.keys()) {
      if (queues.has(queue)) continue;
      this.#set(queue, NONE);
      this.#claims.delete(queue);
    }
  }

  #set(queue: string, claim: Claim): void {
    const before = this.#claims.get(queue) ?? NONE;
    this.#sums.floor += claim.floor - before.floor;
    this.#sums.wanted += claim.wanted - before.wanted;
    this.#sums.granted += claim.granted - before.granted;
    this.#claims.set(queue, claim);
  }
}
