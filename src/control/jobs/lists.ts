// Makes one list of the jobs of several sources. The list is a row of parts, and a cursor is a part's index and a cursor
// within that part. A single source is one part. A group has a part for each source's jobs in each unfinished state, which
// is the order in which waiting jobs run, and one for each finished state, in which its sources are merged newest first.
import { setImmediate } from "node:timers/promises";
import type { JobList, JobView } from "../../model/api/views.ts";
import { MillraceError } from "../../model/errors.ts";
import type { JobFilter, JobPage, JobStore, ListPlace } from "../../store/ports.ts";
import type { Context } from "../context.ts";

/** Jobs asked of the store at once. The store itself ends a page early at its bounds of bytes and time. */
export const STEP_JOBS = 100;
/** A reply takes no further page from the store once it has reached any of these. */
const REPLY_BOUNDS = { steps: 20, characters: 8 * 1024 * 1024, ms: 1000 };
const STATES_IN_ORDER = ["active", "waiting", "delayed", "failed", "completed"] as const;

interface Reply {
  /** How many more jobs it has room for. It is 0 once it has reached a bound. */
  room(): number;
  add(jobs: JobView[]): void;
}

/** Adds jobs to the reply, and gives the cursor to go on from, or undefined at its end. */
type Part = (reply: Reply, cursor: string | undefined) => Promise<string | undefined>;

export async function listSources(
  { store, clock }: Pick<Context, "store" | "clock">,
  sources: string[],
  filter: JobFilter,
  page: { limit: number; cursor?: string },
): Promise<JobList> {
  const parts = partsOf(store.jobs, sources, filter);
  const jobs: JobView[] = [];
  const endMs = clock.elapsedMs() + REPLY_BOUNDS.ms;
  let characters = 0;
  const reply: Reply = {
    room: () => (characters >= REPLY_BOUNDS.characters || clock.elapsedMs() >= endMs ? 0 : page.limit - jobs.length),
    add(more) {
      jobs.push(...more);
      if (jobs.length < page.limit) characters += JSON.stringify(more).length;
    },
  };
  let [index, cursor] = splitCursor(page.cursor ?? "0.");
  for (let steps = 0, part = parts[index]; part; part = parts[index]) {
    cursor = await part(reply, cursor);
    if (cursor === undefined) index++;
    else steps++;
    if (steps >= REPLY_BOUNDS.steps || reply.room() === 0) break;
    await setImmediate();
  }
  return index < parts.length ? { jobs, nextCursor: `${index}.${cursor ?? ""}` } : { jobs };
}

function partsOf(store: JobStore, sources: string[], filter: JobFilter): Part[] {
  if (sources.length === 1) return sources.map((source) => plainPart(store, source, filter));
  return (filter.state ? [filter.state] : STATES_IN_ORDER).flatMap((state) =>
    state === "failed" || state === "completed"
      ? mergedPart(store, sources, { ...filter, state })
      : sources.map((source) => plainPart(store, source, { ...filter, state })),
  );
}

function plainPart(store: JobStore, source: string, filter: JobFilter): Part {
  return async (reply, cursor) => {
    const page = await store.list(source, filter, { limit: pageSize(reply.room()), cursor });
    reply.add(page.jobs);
    return page.nextCursor;
  };
}

/** What has been read of one source and not yet used. `places` has one more than `jobs` unless the source has ended. */
interface Head {
  index: number;
  jobs: JobView[];
  places: ListPlace[];
  read(limit: number, cursor: string): Promise<JobPage>;
  limit: number;
}

/**
 * Jobs that finished in the same millisecond go by the order of their sources. A cursor therefore needs only the next job's
 * source, time and place, however many sources there are: earlier sources go on from before that time, later ones from it.
 */
function mergedPart(store: JobStore, sources: string[], filter: JobFilter): Part {
  async function open(source: string, index: number, from: MergedCursor | undefined): Promise<Head> {
    const untilMs = from ? from.finishedAtMs - Number(index < from.index) : filter.untilMs;
    const read = (limit: number, cursor: string | undefined) =>
      store.list(source, { ...filter, untilMs }, { limit, cursor, withPlaces: true });
    const { jobs, places = [] } = await read(1, index === from?.index ? from.cursor : undefined);
    return { index, jobs, places, read, limit: 1 };
  }

  return async (reply, cursor) => {
    const from = cursor === undefined ? undefined : parseMergedCursor(cursor);
    const heads: Head[] = [];
    for (const [index, source] of sources.entries()) heads.push(await open(source, index, from));
    // The first job is taken even if the time is up, or a slow store would never get past it.
    for (let isFirst = true; ; isFirst = false) {
      const head = newestOf(heads);
      const place = head?.places.shift();
      if (!head || !place) return undefined;
      if (!isFirst && reply.room() === 0) return `${head.index}.${place.finishedAtMs}.${place.cursor}`;
      if (head.jobs.length > 0) reply.add(head.jobs.splice(0, 1));
      else {
        // Pages grow only for a source that is being used, so little is read in vain.
        head.limit = pageSize(Math.min(4 * head.limit, reply.room()));
        await setImmediate();
        const { jobs, places = [] } = await head.read(head.limit, place.cursor);
        Object.assign(head, { jobs, places });
      }
    }
  };
}

function newestOf(heads: Head[]): Head | undefined {
  const timeOf = (head: Head | undefined) => head?.places[0]?.finishedAtMs ?? Number.NEGATIVE_INFINITY;
  return heads.reduce<Head | undefined>((best, head) => (timeOf(head) > timeOf(best) ? head : best), undefined);
}

function pageSize(wanted: number): number {
  return Math.max(1, Math.min(STEP_JOBS, wanted));
}

type MergedCursor = ListPlace & { index: number };

function parseMergedCursor(text: string): MergedCursor {
  const [index, rest = ""] = splitCursor(text);
  const [finishedAtMs, cursor = ""] = splitCursor(rest);
  return { index, finishedAtMs, cursor };
}

/** Takes the number off the front of a cursor. */
function splitCursor(text: string): [number, rest: string | undefined] {
  const [, number, rest] = /^(\d{1,15})\.(.*)$/s.exec(text) ?? [];
  if (number !== undefined) return [Number(number), rest || undefined];
  throw new MillraceError("invalid", "cursor must be the nextCursor of an earlier page", { field: "cursor" });
}
