import { z } from "zod";
import { parseEpochMs } from "../util/time.ts";

/** A time as a caller gave it. An age stays an age until `epochMsOf` is given the store's time. */
export type Moment = { epochMs: number } | { agoMs: number };

const UNIT_MS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const RULE = "an ISO 8601 time (UTC unless it has an offset), epoch milliseconds, or an age such as 15m, 2h or 7d";

export const timeSchema = z
  .union([z.string(), z.number(), z.date()], `must be ${RULE}`)
  .transform((value, context) => {
    const moment = value instanceof Date ? { epochMs: value.getTime() } : readMoment(String(value).trim());
    if (moment) return moment;
    context.addIssue({ code: "custom", message: `must be ${RULE}` });
    return z.NEVER;
  })
  .describe(`Either ${RULE}.`);

export function epochMsOf(moment: Moment | undefined, nowMs: number): number | undefined {
  return moment && Math.round("agoMs" in moment ? nowMs - moment.agoMs : moment.epochMs);
}

function readMoment(text: string): Moment | undefined {
  const [, amount, unit = ""] = /^(\d{1,9}(?:\.\d+)?) ?([a-z])$/.exec(text) ?? [];
  const unitMs = UNIT_MS[unit];
  if (unitMs) return { agoMs: Number(amount) * unitMs };
  const epochMs = parseEpochMs(text);
  return epochMs === undefined ? undefined : { epochMs };
}
