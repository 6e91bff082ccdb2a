/**
 * A set for items that mostly leave in the order in which they came. While they do, it keeps them in a list, and saves
 * the hashing that a `Set` would do. An item must not be added again before it has been deleted.
 */
export class OrderedSet<Item extends object> {
  readonly #hashed = new Set<Item>();
  /** The newest items, in order. A search, or an item that leaves out of turn, moves them to `#hashed`. Those before `#next` have left. */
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
