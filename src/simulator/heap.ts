/** A binary heap that gives the item due soonest. */
export class DueHeap<Item extends { dueAt: number }> {
  readonly #items: Item[] = [];

  get nextAt(): number {
    return this.#dueAt(0);
  }

  push(item: Item): void {
    let index = this.#items.length;
    while (index > 0) {
      const parent = this.#items[(index - 1) >> 1];
      if (!parent || parent.dueAt <= item.dueAt) break;
      this.#items[index] = parent;
      index = (index - 1) >> 1;
    }
    this.#items[index] = item;
  }

  pop(): Item | undefined {
    const first = this.#items[0];
    const last = this.#items.pop();
    if (!last || last === first) return first;
    let index = 0;
    for (;;) {
      const left = 2 * index + 1;
      const sooner = this.#dueAt(left + 1) < this.#dueAt(left) ? left + 1 : left;
      const child = this.#items[sooner];
      if (!child || child.dueAt >= last.dueAt) break;
      this.#items[index] = child;
      index = sooner;
    }
    this.#items[index] = last;
    return first;
  }

  #dueAt(index: number): number {
    return this.#items[index]?.dueAt ?? Number.POSITIVE_INFINITY;
  }
}
