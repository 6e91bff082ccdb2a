import type { EventSelection, StoredEvent, TimeInput } from "../model/requests.ts";
import type { Backend } from "./backend.ts";

/** Pages come newest first, so all are read before the listener hears of any. History is bounded, and so is this. */
export async function replay(
  backend: Backend,
  query: EventSelection & { since?: TimeInput },
  listener: (event: StoredEvent) => unknown,
): Promise<number> {
  const events: StoredEvent[] = [];
  let cursor: string | undefined;
  do {
    const page = await backend.events({ ...query, cursor, limit: 1000 });
    events.push(...page.events);
    cursor = page.nextCursor;
  } while (cursor !== undefined);
  for (const event of events.reverse()) await listener(event);
  return events.length;
}
