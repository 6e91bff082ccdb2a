// Reads by a queue's name, which may stand for one source or for all those of a group.
import { setImmediate } from "node:timers/promises";
import { checkQueueName } from "../../model/api/requests.ts";
import { MillraceError } from "../../model/errors.ts";
import { requireOwnJobs } from "../../model/observed.ts";
import type { Context } from "../context.ts";

/**
 * The sources that a name stands for. A name that has left the config still stands for the jobs that millrace kept under
 * it. Another application's queue in the same Redis stays out of reach.
 */
export async function sourcesOf({ catalog, store }: Context, name: string): Promise<string[]> {
  checkQueueName(name);
  try {
    const { definition, sources } = await catalog.resolve(name);
    requireOwnJobs(definition.config, "show or change");
    return sources;
  } catch (error) {
    const isUnknown = error instanceof MillraceError && error.kind === "not-found";
    if (isUnknown && (await store.jobs.knows(name))) return [name];
    throw error;
  }
}

/** What `read` finds in the first source that has it. */
export async function inAnySource<Found>(
  context: Context,
  queue: string,
  read: (source: string) => Promise<Found | undefined>,
): Promise<Found | undefined> {
  for (const source of await sourcesOf(context, queue)) {
    const found = await read(source);
    if (found) return found;
  }
  return undefined;
}

/** Merges a list from each source, and keeps the `limit` items of lowest rank. */
export async function firstOfAll<Item>(
  context: Context,
  queue: string,
  { limit, read, rank }: { limit: number; read(source: string): Promise<Item[]>; rank(item: Item): number },
): Promise<Item[]> {
  let first: Item[] = [];
  for (const source of await sourcesOf(context, queue)) {
    if (first.length > 0) await setImmediate();
    first = [...first, ...(await read(source))].sort((a, b) => rank(a) - rank(b)).slice(0, limit);
  }
  return first;
}
