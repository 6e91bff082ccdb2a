import { eachJob } from "../../client/history.ts";
import type { AttemptList, JobView } from "../../model/api/views.ts";
import { BLOCKER_WORDS } from "../../model/blockers.ts";
import { MillraceError } from "../../model/errors.ts";
import * as arg from "../args.ts";
import { clientCommand } from "../connect.ts";
import { errorArg, queueArg, selectionArgs, selectionFrom, stateArg } from "../options.ts";
import { columns, oneLine, safeJson, show, warn } from "../output.ts";
import { describeStory } from "./story.ts";
import { describeStack } from "./user-frames.ts";

export const list = clientCommand({
  description: "List a queue's jobs.\nFinished jobs come newest first.",
  examples: [
    "jobs list emails --state failed",
    'jobs list emails --error "timed out" --since 2h --json',
    "jobs list webhooks --key acme",
  ],
  args: {
    ...queueArg,
    ...stateArg,
    ...selectionArgs,
    ...errorArg,
    limit: arg.withDefault("50", arg.wholeNumber("At most this many", 1, 1_000_000)),
  },
  access: "read",
  async run(args, client) {
    const { limit } = args;
    const jobs: JobView[] = [];
    for await (const job of eachJob(client, args.queue, selectionFrom(args), limit + 1)) {
      // The table shows only the start of a job's data, so a long list need not keep all of it in memory.
      if (args.json) jobs.push(job);
      else jobs.push({ ...job, data: oneLine(safeJson(job.data), 70), result: null, stack: null });
      if (jobs.length > limit) break;
    }
    const more = jobs.splice(limit).length > 0;
    await show(args, { jobs, more }, () => (jobs.length > 0 ? table(jobs) : "No jobs match."));
    if (more && !args.json) warn(`there are more than these ${limit}; raise --limit`);
  },
});

/** Each is shown only if some job in the list has it. */
const OPTIONAL_COLUMNS: [title: string, cell: (job: JobView) => string | null | undefined][] = [
  ["BLOCKED BY", (job) => job.blockedBy],
  ["KEY", (job) => job.key],
  ["SEQUENCE", (job) => job.sequence],
  ["BATCH", (job) => job.batch?.id],
];

function table(jobs: JobView[]): string {
  const used = OPTIONAL_COLUMNS.filter(([, cell]) => jobs.some(cell));
  const rows = jobs.map((job) => [
    job.id,
    job.name,
    job.state,
    ...used.map(([, cell]) => oneLine(cell(job) ?? "-", 40)),
    String(job.attempts),
    job.finishedAt ?? job.startedAt ?? job.enqueuedAt,
    oneLine(job.error ?? String(job.data), 70),
  ]);
  const titles = ["ID", "NAME", "STATE", ...used.map(([title]) => title), "TRIES", "CHANGED", "ERROR OR DATA"];
  return columns([titles, ...rows], [titles.indexOf("TRIES")]);
}

export const showJob = clientCommand({
  description:
    "Show one job, with its data, result and error, and each attempt with its log.\nThe stack shows your own frames, and under it are the error's fields and causes.",
  examples: ["jobs show emails 42"],
  args: { ...queueArg, id: arg.word("The job's id") },
  access: "read",
  async run(args, client) {
    const job = await client.getJob(args.queue, args.id);
    if (job)
      return show(args, { ...job, story: await client.getAttempts(job.queue, job.id).catch(unlessGone) }, describe);
    throw new MillraceError("not-found", `${args.queue} has no job ${JSON.stringify(args.id)}, or no longer keeps it`);
  },
});

/** The job may just have been removed, or the manager may be of a release that keeps no attempts. */
function unlessGone(error: unknown): null {
  if (error instanceof MillraceError && error.kind === "not-found") return null;
  throw error;
}

function describe(job: JobView & { story: AttemptList | null }): string {
  const { data, meta = {}, progress, result, error, stack, story, ...facts } = job;
  const { id, blockedBy, batch } = facts;
  const worded = {
    ...facts,
    blockedBy: blockedBy ? `${blockedBy}: it ${BLOCKER_WORDS[blockedBy]}` : null,
    batch: batch ? `${batch.id} in ${batch.queue}${batch.id === id ? ", as its onEnd job" : ""}` : null,
  };
  const rows = Object.entries(worded).flatMap(([key, value]) => (value === null ? [] : [[key, String(value)]]));
  const values = Object.entries({ data, meta: Object.keys(meta).length > 0 ? meta : null, progress, result }).filter(
    ([, value]) => (value ?? null) !== null,
  );
  const blocks = [
    ...values.map(([key, value]) => [key, safeJson(value, 2)]),
    ["error", error],
    ["stack", stack && describeStack(stack)],
    ["story", story && describeStory(story, stack)],
  ];
  const texts = blocks.flatMap(([key, text]) => (text ? [`${key}:\n${text.replace(/^/gm, "  ")}`] : []));
  return [columns(rows), ...texts].join("\n\n");
}
