import type { Client } from "../client/types.ts";
import type { JobView } from "../model/job.ts";
import type { EventSelection, JobSelection, StoredEvent } from "../model/requests.ts";

const PAGE_JOBS = 500;
const PAGE_EVENTS = 1000;

/** Every job that matches, however many pages that takes. */
export async function* eachJob(
  client: Client,
  queue: string,
  selection: JobSelection,
  pageJobs = PAGE_JOBS,
): AsyncGenerator<JobView> {
  let cursor: string | undefined;
  do {
    const page = await client.listJobs(queue, { ...selection, limit: Math.min(pageJobs, PAGE_JOBS), cursor });
    yield* page.jobs;
    cursor = page.nextCursor;
  } while (cursor !== undefined);
}

/** The newest events that match, newest first. */
export async function newestEvents(
  client: Client,
  query: EventSelection & { since?: string },
  limit: number,
): Promise<StoredEvent[]> {
  const events: StoredEvent[] = [];
  let cursor: string | undefined;
  do {
    const page = await client.events({ ...query, limit: Math.min(PAGE_EVENTS, limit - events.length), cursor });
    events.push(...page.events);
    cursor = page.nextCursor;
  } while (cursor !== undefined && events.length < limit);
  return events;
}
