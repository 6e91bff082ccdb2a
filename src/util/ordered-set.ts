/**
 * A set for items that mostly leave in the order in which they came. While they do, none is hashed, which makes it several
 * times quicker than a `Set`. No item may be added while it is in the set.
 */
export class OrderedSet<Item extends object> {
  readonly #hashed = new Set<Item>();
  /** The items that have come since one left out of turn. Those before `#next` have left. */
  #line: Item[] = [];
  #next = 0;

  get size(): number {
    return this.#hashed.size + this.#line.length - this.#next;
  }

  addAll(items: readonly Item[]): void {
    this.#line = this.#takeLine().concat(items);
  }

  delete(item: Item): void {
    if (this.#line[this.#next] === item) {
      if (++this.#next === this.#line.length) this.#takeLine();
    } else if (!this.#hashed.delete(item)) this.#hashAll().delete(item);
  }

  has(item: Item): boolean {
    return this.#hashAll().has(item);
  }

  /** Oldest first. */
  toArray(): Item[] {
    return [...this.#hashAll()];
  }

  clear(): void {
    this.#hashAll().clear();
  }

  #hashAll(): Set<Item> {
    for (const item of this.#takeLine()) this.#hashed.add(item);
    return this.#hashed;
  }

  #takeLine(): Item[] {
    const rest = this.#line.slice(this.#next);
    this.#line = [];
    this.#next = 0;
    return rest;
  }
}
