import { closeSync, openSync, realpathSync, watch, writeFileSync, writeSync } from "node:fs";

// A file beside the database that other processes write to after a commit, so that the manager need not poll for their
// changes. The log itself would not do: it changes with the manager's own commits, and before a commit can be read.

const bellOf = (database: string) => `${realpathSync(database)}-bell`;

/** Does nothing if nobody has listened yet, or if it may not: the listener also looks by itself, only later. */
export function ring(database: string): void {
  try {
    const file = openSync(bellOf(database), "r+");
    try {
      writeSync(file, "!");
    } finally {
      closeSync(file);
    }
  } catch {}
}

/** Returns a function that stops listening, or undefined where the system cannot watch the file. */
export function listen(database: string, onRing: () => void): (() => void) | undefined {
  try {
    const path = bellOf(database);
    writeFileSync(path, "!");
    const watcher = watch(path, onRing).on("error", onRing);
    return () => watcher.close();
  } catch {
    return undefined;
  }
}
