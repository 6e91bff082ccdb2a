import type { AttemptList, AttemptView, LogLine } from "../../model/api/views.ts";
import { oneLine, safeJson } from "../output.ts";
import { describeStack } from "./user-frames.ts";

const DONE = { retry: "retried", cancel: "cancelled" };

/** A job's attempts and what operators did, in order of time. `shownStack` is printed elsewhere, and is not repeated. */
export function describeStory({ attempts, actions, omitted }: AttemptList, shownStack: string | null): string {
  const entries = [
    ...actions.map(({ action, at, who }) => ({ at, text: `${DONE[action]} by ${oneLine(who)}` })),
    ...attempts.map((attempt) => ({ at: attempt.startedAt, text: describeAttempt(attempt, shownStack) })),
  ];
  const texts = entries.sort((a, b) => Date.parse(a.at) - Date.parse(b.at)).map(({ at, text }) => `${at}  ${text}`);
  return [...texts, ...(omitted > 0 ? [`(and ${omitted} more, no longer kept)`] : [])].join("\n");
}

function describeAttempt(view: AttemptView, shownStack: string | null): string {
  const { attempt, outcome, startedAt, finishedAt, host, error, stack, logs } = view;
  const took = finishedAt === null ? "" : ` after ${(Date.parse(finishedAt) - Date.parse(startedAt)) / 1000} s`;
  const title = `attempt ${attempt} ${outcome}${took}${host === null ? "" : ` on ${oneLine(host)}`}`;
  const trace = stack === shownStack ? null : stack && describeStack(stack);
  // A stack usually opens with its message.
  const problem = [error !== null && trace?.includes(error) ? null : error, trace].filter((text) => text !== null);
  return [title, ...[...logs.map(describeLine), ...problem].map((text) => text.replace(/^/gm, "  "))].join("\n");
}

function describeLine({ at, message, fields }: LogLine): string {
  return `${at.slice(11, -1)}  ${oneLine(message)}${fields === undefined ? "" : `  ${safeJson(fields)}`}`;
}
