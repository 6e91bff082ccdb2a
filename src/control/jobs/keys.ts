import type { KeyView } from "../../model/api/views.ts";
import { DEFAULT_PAGE_SIZE } from "../../model/limits.ts";
import type { Context } from "../context.ts";
import { firstOfAll } from "./sources.ts";

/** A key's turns and limits are per source, so in a group it has an entry for each source where it has jobs. */
export function busiestKeys(context: Context, queue: string, limit = DEFAULT_PAGE_SIZE): Promise<KeyView[]> {
  return firstOfAll(context, queue, {
    limit,
    read: (source) => context.store.jobs.busiestKeys(source, limit),
    rank: ({ waiting, active }) => -(waiting + active),
  });
}
