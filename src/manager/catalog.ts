import { mergeCatalogs } from "../cluster/hosts.ts";
import type { Host } from "../cluster/report.ts";
import type { Catalog } from "../model/status.ts";
import { CURRENT } from "../store/state.ts";
import type { Inventory } from "./inventory.ts";
import type { Parts } from "./parts.ts";

/** This host's queues and handlers together with those of every other, so that what a deploy adds works at once. */
export class SharedCatalog {
  /** Of the stored catalog. The leader's plan carries it, which tells followers when to read again. */
  version: string | undefined;
  readonly #parts: Parts;
  readonly #inventory: Inventory;
  #others: Catalog[] = [];
  #merged: { own: Catalog; catalog: Catalog } | undefined;
  #stored: Catalog | undefined;

  constructor(parts: Parts, inventory: Inventory) {
    this.#parts = parts;
    this.#inventory = inventory;
  }

  /** The same object while nothing changes. */
  get current(): Catalog {
    const own = this.#inventory.offer.catalog;
    if (this.#merged?.own !== own) this.#merged = { own, catalog: mergeCatalogs(own, this.#others) };
    return this.#merged.catalog;
  }

  /** The leader's part. A dry run shows what its own config would do, and stores nothing. */
  async gather(others: readonly Host[]): Promise<void> {
    if (this.#parts.dryRun) return;
    const catalogs = others.map(({ offer }) => offer.catalog);
    if (catalogs.length !== this.#others.length || !catalogs.every((each) => this.#others.includes(each))) {
      this.#others = catalogs;
      this.#merged = undefined;
    }
    const { current } = this;
    if (current === this.#stored) return;
    this.version = await this.#parts.state.catalog.put(CURRENT, current);
    this.#stored = current;
  }

  /** A follower's part. */
  async follow(version: string | undefined): Promise<void> {
    if (version === undefined || version === this.version) return;
    const stored = await this.#parts.state.catalog.get(CURRENT);
    this.#others = stored ? [stored] : [];
    this.#merged = undefined;
    this.version = version;
  }

  /** Another leader may have written since, or the store may have lost it. */
  distrustStored(): void {
    this.#stored = undefined;
  }
}
