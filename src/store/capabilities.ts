import type { StoreConfig } from "../config/schema/store.ts";

/** How stores differ. Code outside this folder asks for one of these, and never which store it has. */
export interface Capabilities {
  /** Several managers may use it at once, and so elect a leader. */
  manyManagers: boolean;
  /** Other libraries keep queues and run workers in it, which `discover` and `observe` need. */
  foreignQueues: boolean;
  /** A server does the work of each call, so the caller's thread is free meanwhile. */
  hasServer: boolean;
  /** It lives in one process's memory, where no other process can reach it. */
  inMemory: boolean;
  /** The file on this machine that holds it, if one does. Opening the store to write makes the file. */
  file?: string;
}

/** Needs no open store, and loads no driver. */
export function capabilitiesOf(config: StoreConfig): Capabilities {
  if (config.type === "redis") return { manyManagers: true, foreignQueues: true, hasServer: true, inMemory: false };
  if (config.type === "postgres") return { manyManagers: true, foreignQueues: false, hasServer: true, inMemory: false };
  const inMemory = config.path === ":memory:";
  const file = inMemory ? undefined : config.path;
  return { manyManagers: false, foreignQueues: false, hasServer: false, inMemory, file };
}
