import { join } from "node:path";
import { openStore } from "../../src/store/open.ts";
import { folder } from "../support/basics.ts";
import { helpers } from "./conformance/kit.ts";

export const newPath = () => join(folder(), "millrace.db");

export function openAt(path, { durability = "normal", ...options } = {}) {
  return openStore({ type: "sqlite", path, durability }, options);
}

/** Runs `body` with a function that opens stores, and closes them afterwards. */
export function withStores(body) {
  return async () => {
    const stores = [];
    try {
      await body(async (path, options) => {
        stores.push(await openAt(path, options));
        return helpers(stores.at(-1));
      });
    } finally {
      for (const store of stores) await store.close();
    }
  };
}
