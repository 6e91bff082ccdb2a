import { createHash } from "node:crypto";
import { z } from "zod";
import { messageOf } from "../../model/errors.ts";
import { toExactJson, toJson } from "../../model/json/json.ts";
import { MAX_ID_CHARACTERS } from "../../model/limits.ts";
import type { RecurringJob } from "../../model/status.ts";
import { isoTime } from "../../util/clock.ts";
import { cronOf, nextOccurrenceMs, quoted, timeZoneSchema } from "./cron.ts";
import { queueName } from "./fields.ts";

const MAX_RECURRING_JOBS = 1000;

function cronProblem(line: string): string | undefined {
  const fields = line.split(" ").length;
  // Checked here because croner would take a date for a job that runs once.
  if (line.includes(":") || !(fields === 5 || fields === 6 || line.startsWith("@"))) {
    return 'it needs five fields, such as "0 3 * * *", or six with seconds first';
  }
  try {
    return Number.isFinite(nextOccurrenceMs(cronOf(line, "UTC"), Date.now())) ? undefined : "no date matches it";
  } catch (error) {
    return messageOf(error).replace(/^CronPattern: /, "");
  }
}

const cronSchema = z
  .string()
  .max(500, { abort: true })
  .overwrite((line) => line.trim().replace(/\s+/g, " "))
  .superRefine((line, context) => {
    const problem = cronProblem(line);
    if (problem) context.addIssue({ code: "custom", message: `${quoted(line)} is not a cron line: ${problem}` });
  });

const dataSchema = z.unknown().superRefine((data, context) => {
  try {
    toExactJson(data, "it");
  } catch (error) {
    context.addIssue({ code: "custom", message: messageOf(error) });
  }
});

export const recurringIdSchema = z.string().min(1).max(100);

const keySchema = z
  .string()
  .refine(
    (key) =>
      key !== "" && key.isWellFormed() && key.length <= 2 * MAX_ID_CHARACTERS && [...key].length <= MAX_ID_CHARACTERS,
    `must be text of 1 to ${MAX_ID_CHARACTERS} characters`,
  );

/** What an entry has besides its id, whether it is in the config or set at run time. */
export const recurringFieldsSchema = z.strictObject({
  cron: cronSchema,
  timeZone: timeZoneSchema,
  queue: queueName,
  name: z.string().min(1).max(MAX_ID_CHARACTERS),
  data: dataSchema.optional(),
  key: keySchema.optional(),
  missed: z.enum(["once", "skip"]).default("once"),
  overlap: z.enum(["skip", "allow"]).default("allow"),
});

const entrySchema = z.strictObject({ id: recurringIdSchema.optional(), ...recurringFieldsSchema.shape });

type Entry = z.output<typeof entrySchema>;

const identityOf = ({ queue, name, cron, timeZone }: Entry) => JSON.stringify([queue, name, cron, timeZone]);

/**
 * The same on every host and in any order. The data and key count only between twins, so that editing them keeps a job's
 * history.
 */
function defaultId(entry: Entry, hasTwin: boolean): string {
  const difference = toJson(entry.data, "data") + (entry.key === undefined ? "" : ` ${entry.key}`);
  const hash = createHash("sha256").update(identityOf(entry) + (hasTwin ? difference : ""));
  return `${entry.name.slice(0, 80).toWellFormed()}-${hash.digest("hex").slice(0, 10)}`;
}

export const recurringSchema = z
  .array(entrySchema)
  .max(MAX_RECURRING_JOBS)
  .transform((entries, context): RecurringJob[] => {
    const identities = entries.map(identityOf);
    const firstUse = new Map<string, number>();
    return entries.map((entry, index) => {
      const identity = identityOf(entry);
      const id = entry.id ?? defaultId(entry, identities.indexOf(identity) !== identities.lastIndexOf(identity));
      const earlier = firstUse.get(id);
      if (earlier === undefined) firstUse.set(id, index);
      else {
        const message = `repeats recurring.${earlier}; remove one, or give each an id of its own`;
        context.addIssue({ code: "custom", path: [index], message });
      }
      return { ...entry, id };
    });
  })
  .default([]);

/** The first occurrence after `nowMs`, in ISO 8601. */
export function nextRunAt(job: Pick<RecurringJob, "cron" | "timeZone">, nowMs: number): string | null {
  const nextMs = nextOccurrenceMs(cronOf(job.cron, job.timeZone), nowMs);
  return Number.isFinite(nextMs) ? isoTime(nextMs) : null;
}
