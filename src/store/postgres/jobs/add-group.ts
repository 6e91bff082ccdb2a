import { setImmediate } from "node:timers/promises";
import { isUnavailable } from "../../../model/errors.ts";
import type { NewJob } from "../../../model/job.ts";
import type { Added } from "../../ports.ts";
import { CLAIM_BOUNDS, STEP_BOUNDS } from "../../rules.ts";

type Add = (jobs: readonly NewJob[]) => Promise<Added>;

interface PendingAdd {
  jobs: readonly NewJob[];
  resolve(added: Added): void;
  reject(error: unknown): void;
}

/** Lets the adds that come while one is under way share the next commit, and so one connection and one sync of the disk. */
export function inGroups(add: Add): Add {
  const pending: PendingAdd[] = [];
  let isWriting = false;

  async function write(group: PendingAdd[]): Promise<void> {
    try {
      const { ids, added } = await add(group.flatMap(({ jobs }) => jobs));
      for (const { jobs, resolve } of group)
        resolve({ ids: ids.splice(0, jobs.length), added: added.splice(0, jobs.length) });
    } catch (error) {
      // These may have been stored, so they are never sent again. Those behind them must not each wait out the outage.
      if (isUnavailable(error)) for (const { reject } of [...group, ...pending.splice(0)]) reject(error);
      else if (group.length === 1) group[0]?.reject(error);
      else for (const each of group) await write([each]);
    }
  }

  async function writeAll(): Promise<void> {
    isWriting = true;
    while (pending.length > 0) {
      await write(pending.splice(0, groupSize(pending)));
      // Callers that were just answered often add again. Without this turn, the first of them would get a commit to itself.
      await setImmediate();
    }
    isWriting = false;
  }

  return (jobs) =>
    new Promise((resolve, reject) => {
      pending.push({ jobs, resolve, reject });
      if (!isWriting) void writeAll();
    });
}

/** Counts the adds that fit one step, and at least one. An add is never split, since it is all or none. */
function groupSize(pending: PendingAdd[]): number {
  let [jobs, characters] = [0, 0];
  for (const [index, add] of pending.entries()) {
    jobs += add.jobs.length;
    for (const job of add.jobs) characters += job.dataJson.length;
    if (jobs > STEP_BOUNDS.jobs || characters > CLAIM_BOUNDS.bytes) return Math.max(1, index);
  }
  return pending.length;
}
