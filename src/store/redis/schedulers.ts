import { messageOf } from "../../model/errors.ts";
import { parseOr, type Repeat, type StoredOptions } from "./job-options.ts";
import { bullmq } from "./lua/bullmq.ts";
import { SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

/** A job that one of BullMQ's job schedulers made. */
export interface Occurrence {
  source: string;
  storedId: string;
  schedulerId: string;
  optionsJson: string;
}

const SCHEDULE = defineScript<false>(
  SOURCE,
  bullmq("updateJobScheduler"),
  `
evenWhenFull()
local q, id, schedulerId, nextAt = sourceOf(take()), take(), take(), take()
local options = cmsgpack.pack(cjson.decode(take()))
-- The repeatable jobs of BullMQ 5 count no iterations, and carry their data from one job to the next.
local scheduler, data = q["repeat"] .. ":" .. schedulerId, call("HGET", q.base .. id, "data")
if data and call("EXISTS", scheduler) == 1 and call("HEXISTS", scheduler, "ic") == 0 then
  call("HSETNX", scheduler, "data", data)
end
bull.updateJobScheduler(q, {nextAt, schedulerId, "", options, now, q.base, id}, q.base .. id)`,
);

/**
 * In BullMQ it falls to whoever takes an occurrence to add the next. Only the scheduler's newest job can, so a retry or
 * a stall adds none twice, and a crash before this step is made up for when the job is claimed again.
 */
export async function scheduleNext(session: Session, occurrence: Occurrence): Promise<void> {
  const { source, storedId, schedulerId, optionsJson } = occurrence;
  const options = parseOr<StoredOptions>(optionsJson, {});
  const { immediately: _onlyTheFirst, ...repeat } = options.repeat ?? {};
  const count = (repeat.count ?? 0) + 1;
  const nowMs = session.nowMs();
  const endMs = repeat.endDate ? new Date(repeat.endDate).getTime() : Number.POSITIVE_INFINITY;
  if (count > (repeat.limit ?? count) || nowMs > endMs) return;
  let nextMs: number | undefined;
  try {
    // For `every`, BullMQ's script works out the time.
    nextMs = repeat.every ? 0 : await nextByPattern(repeat, Math.max(nowMs, options.prevMillis ?? 0));
  } catch (error) {
    session.warn("scheduler", `the job scheduler ${schedulerId} of ${source} has stopped: ${messageOf(error)}`);
  }
  if (nextMs === undefined) return;
  const next = { ...options, timestamp: nowMs, prevMillis: nextMs || undefined, repeat: { ...repeat, count } };
  const nextJson = JSON.stringify(next, (_key, value) => value ?? undefined);
  await session.write(SCHEDULE, [source, storedId, schedulerId, nextMs, nextJson]);
}

async function nextByPattern(repeat: Repeat, afterMs: number): Promise<number | undefined> {
  if (!repeat.pattern) return undefined;
  const { defaultRepeatStrategy } = await import("bullmq");
  return defaultRepeatStrategy(afterMs, { ...repeat, offset: undefined });
}
