import { isJobId, noSuchBatch } from "../../model/api/requests.ts";
import type { BatchView } from "../../model/api/views.ts";
import { DEFAULT_PAGE_SIZE } from "../../model/limits.ts";
import type { Context } from "../context.ts";
import { firstOfAll, inAnySource } from "./sources.ts";

export async function getBatch(context: Context, queue: string, id: string): Promise<BatchView> {
  const batch = await inAnySource(context, queue, async (source) =>
    isJobId(id) ? context.store.jobs.batch(source, id) : undefined,
  );
  if (batch) return batch;
  throw noSuchBatch(queue, id);
}

export function openBatches(context: Context, queue: string, limit = DEFAULT_PAGE_SIZE): Promise<BatchView[]> {
  return firstOfAll(context, queue, {
    limit,
    read: (source) => context.store.jobs.openBatches(source, limit),
    rank: ({ createdAt }) => Date.parse(createdAt),
  });
}
