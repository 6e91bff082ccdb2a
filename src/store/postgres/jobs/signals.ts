// What a watcher needs. A notification names changes, but some changes send none: so that commits never queue for
// Postgres's one lock on notifying, a transaction keeps silent while another of ours is notifying. A watcher must therefore
// poll a few times soon after a notification, its own included, unless that says it stands for no other transaction. It also
// polls slowly all the time.

import type { JobChange } from "../../ports.ts";
import type { Database } from "../database.ts";

/** For each kind of change, a number that differs from the last poll's if there has been one. */
export type Signals = { source: string } & Record<JobChange["kind"], number>;

/** `schema` is in quotes, and the name that it gives is not. */
export function channelOf(schema: string): string {
  return `${schema.replaceAll('"', "")}_changes`;
}

/** Ends the payload of a notification for which no other transaction has kept silent. */
export const ONLY_ITS_OWN = "own";

/** `sender` is that of the job store that made the changes, or empty for a producer's transaction. */
export function readPayload(payload: string): { sender: string; changes: JobChange[]; mayStandForOthers: boolean } {
  const [sender = "", changes = "", ending] = payload.split("/");
  return { sender, changes: readChanges(changes), mayStandForOthers: ending !== ONLY_ITS_OWN };
}

/** Anyone may notify on a channel, so what is not a change is left out. */
export function readChanges(text: string): JobChange[] {
  return [...new Set(text.split(","))].flatMap((change) => {
    const [kind, source] = change.split(" ");
    return source && (kind === "jobs" || kind === "paused" || kind === "cancelled") ? [{ source, kind }] : [];
  });
}

/** One round trip, which takes no lock and writes nothing. */
export function pollChanges(database: Database, sources: readonly string[]): Promise<Signals[]> {
  return database.query<Signals>(`SELECT * FROM ${database.schema}.poll($1)`, [sources]);
}
