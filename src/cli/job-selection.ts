import type { ArgsDef } from "citty";
import { MillraceError } from "../model/errors.ts";
import { JOB_STATES } from "../model/job.ts";
import type { JobSelection } from "../model/requests.ts";
import { wrongCall } from "./values.ts";

export const idsArg = {
  id: { type: "positional", required: false, description: "Jobs' ids" },
} as const satisfies ArgsDef;

export const stateArg = {
  state: { type: "enum", options: [...JOB_STATES], valueHint: "STATE", description: "Only jobs in this state" },
} as const satisfies ArgsDef;

export const selectionArgs = {
  name: { type: "string", valueHint: "NAME", description: "Only jobs of this name" },
  since: {
    type: "string",
    valueHint: "TIME",
    description: "Only jobs that finished since: a date-time, or an age like 2h",
  },
  until: { type: "string", valueHint: "TIME", description: "Only jobs that finished before" },
} as const satisfies ArgsDef;

export const errorArg = {
  error: {
    type: "string",
    valueHint: "TEXT",
    description: "Only jobs whose error holds this text, in any letter case",
  },
} as const satisfies ArgsDef;

export function selectionFrom({ state, name, error, since, until }: JobSelection): JobSelection {
  return { state, name, error, since, until };
}

/** The ids that were named, or none for a bulk change. A slip of the hand must not select every job. */
export function idsFrom(args: { _: string[]; all?: boolean | undefined }, selection: JobSelection): string[] {
  const ids = args._.slice(1);
  const isBulk = args.all || Object.values(selection).some((value) => value !== undefined);
  if (isBulk && ids.length > 0) throw wrongCall("name ids or select jobs with flags, not both");
  if (!isBulk && ids.length === 0)
    throw wrongCall("name ids, or select jobs with --name, --error, --since, --until or --all");
  return ids;
}

/** Changes each job, going on past those that refuse; then it says which did. Resolves to how many there were. */
export async function changeEach(ids: string[], change: (id: string) => Promise<void>): Promise<number> {
  const distinct = new Set(ids);
  const refusals: MillraceError[] = [];
  for (const id of distinct) {
    try {
      await change(id);
    } catch (error) {
      if (!(error instanceof MillraceError) || !["not-found", "conflict", "invalid"].includes(error.kind)) throw error;
      refusals.push(error);
    }
  }
  const [first] = refusals;
  if (!first) return distinct.size;
  const others = refusals.length < distinct.size ? [`the other ${distinct.size - refusals.length} went through`] : [];
  throw new MillraceError(first.kind, [...new Set(refusals.map(({ message }) => message)), ...others].join("\n"));
}
