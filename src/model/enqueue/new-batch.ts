import { randomUUID } from "node:crypto";
import { MillraceError } from "../errors.ts";
import type { NewJob } from "../job.ts";

/** Each of these could stand in for another job, which the batch would then wait for in vain. */
const NOT_FOR_MEMBERS = ["ifExists", "debounce"] as const;
/** The batch alone decides whether and when its `onEnd` job runs. */
const NOT_FOR_ON_END = [...NOT_FOR_MEMBERS, "id", "sequence", "delaySeconds", "runAtMs"] as const;

export interface NewBatch {
  id: string;
  /** The members, and then the `onEnd` job. The store must get them in one call. */
  jobs: NewJob[];
}

/** Makes checked jobs into a batch that belongs to `source`. Its `onEnd` job gets the batch's id. */
export function toNewBatch(source: string, members: readonly NewJob[], onEnd?: NewJob): NewBatch {
  if (members.length === 0 && !onEnd) {
    throw new MillraceError("invalid", "jobs is empty and there is no onEnd, so there is nothing to run", {
      field: "jobs",
    });
  }
  const batch = { id: randomUUID(), source };
  const jobs = members.map((job, index): NewJob => {
    refuseAny(job, NOT_FOR_MEMBERS, `jobs.${index}.`, "a member of a batch");
    return { ...job, batch };
  });
  if (onEnd) {
    refuseAny(onEnd, NOT_FOR_ON_END, "onEnd.", "the job that ends a batch");
    jobs.push({ ...onEnd, id: batch.id, dedupeSeconds: 0, batch: { ...batch, isEnd: true } });
  }
  return { id: batch.id, jobs };
}

function refuseAny(job: NewJob, options: readonly (keyof NewJob)[], at: string, what: string): void {
  const given = options.find((option) => job[option] !== undefined);
  if (given === undefined) return;
  const field = at + (given === "runAtMs" ? "runAt" : given);
  throw new MillraceError("invalid", `${field} cannot be given to ${what}`, { field });
}
