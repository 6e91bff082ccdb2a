import { randomUUID } from "node:crypto";
import { Documents } from "../store/documents.ts";
import type { AlertStore } from "./cooldowns.ts";

/** Three missed renewals. */
export const ABANDONED_MS = 180_000;
const KEEP_MS = 30 * 86_400_000;

/**
 * Each running manager keeps a mark in the store, and removes it when it stops. One that is left behind belongs to a
 * manager that may have paged about the store, and could not record that.
 */
export class Marks {
  readonly #store: AlertStore;
  readonly #documents: Documents<number>;
  readonly #own = randomUUID();

  constructor(store: AlertStore) {
    this.#store = store;
    this.#documents = new Documents(store.control, "alert-mark");
  }

  async read(): Promise<void> {
    await this.#documents.get(this.#own);
  }

  async renew(): Promise<void> {
    await this.#documents.put(this.#own, this.#store.nowMs(), { ttlMs: KEEP_MS });
  }

  async remove(): Promise<void> {
    await this.#documents.delete(this.#own);
  }

  /** Removes the marks that were left behind. True for the one host that did. */
  async sweep(): Promise<boolean> {
    let found = false;
    for (const [key, atMs] of await this.#documents.all()) {
      if (this.#store.nowMs() - atMs >= ABANDONED_MS && (await this.#documents.delete(key))) found = true;
    }
    return found;
  }
}
