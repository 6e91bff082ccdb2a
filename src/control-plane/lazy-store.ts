import { systemClock } from "../model/clock.ts";
import { MillraceError } from "../model/errors.ts";
import type { Store } from "../store/ports.ts";

/**
 * A store that opens at its first use, and again at the next if that failed. So an instance starts at once, and one
 * that starts while Redis is away answers 503 until it is back. It can do nothing that only a manager does.
 */
export function lazyStore(open: () => Promise<Store>): Store {
  let opening: Promise<Store> | undefined;
  let opened: Store | undefined;
  let isClosed = false;
  const store = async () => {
    if (isClosed) throw new MillraceError("unavailable", "the control plane is closed");
    opening ??= open();
    try {
      opened = await opening;
      return opened;
    } catch (error) {
      opening = undefined;
      throw error;
    }
  };
  const managersOnly = (): never => {
    throw new Error("the control plane runs no jobs");
  };
  return {
    description: "the control plane's store",
    nowMs: () => (opened ?? systemClock).nowMs(),
    admitManager: managersOnly,
    jobs: {
      claim: managersOnly,
      renew: managersOnly,
      settle: managersOnly,
      report: managersOnly,
      maintain: managersOnly,
      watch: managersOnly,
      add: async (...args) => (await store()).jobs.add(...args),
      observe: async (...args) => (await store()).jobs.observe(...args),
      get: async (...args) => (await store()).jobs.get(...args),
      list: async (...args) => (await store()).jobs.list(...args),
      retry: async (...args) => (await store()).jobs.retry(...args),
      remove: async (...args) => (await store()).jobs.remove(...args),
      cancel: async (...args) => (await store()).jobs.cancel(...args),
      setPaused: async (...args) => (await store()).jobs.setPaused(...args),
    },
    control: {
      get: async (...args) => (await store()).control.get(...args),
      list: async (...args) => (await store()).control.list(...args),
      put: async (...args) => (await store()).control.put(...args),
      delete: async (...args) => (await store()).control.delete(...args),
      append: async (...args) => (await store()).control.append(...args),
      read: async (...args) => (await store()).control.read(...args),
    },
    async close() {
      isClosed = true;
      await (await opening?.catch(() => undefined))?.close();
    },
  };
}
