import { h } from "preact";
import { useState } from "preact/hooks";
import { call, messageOf, queuePath } from "./api.js";
import { compact, count } from "./format.js";
import { changeJob, confirmJob, confirmJobs } from "./job-dialogs.js";
import { describeFilter, JobFilter } from "./job-filter.js";
import { JobRow } from "./job-row.js";
import { act } from "./notices.js";
import { button, card, choices, empty } from "./parts.js";
import { refresh, usePoll } from "./poll.js";
import { SteadyList } from "./steady.js";

/** @import { ComponentChildren } from "preact" */
/** @import { JobState, JobView } from "../../../src/model/job.ts" */
/** @import { JobList } from "../../../src/model/requests.ts" */
/** @import { QueueView } from "../../../src/model/views.ts" */
/** @import { Filter } from "./job-filter.js" */
/** @import { JobAction } from "./job-row.js" */

const PAGE_SIZE = 25;
const MAX_LISTED = 200;
/** A filter that matches little gives empty pages before the last. */
const MAX_PAGES = 10;

/** @type {[JobState, string][]} */
const STATES = [
  ["failed", "Failed"],
  ["active", "Running"],
  ["waiting", "Waiting"],
  ["delayed", "Delayed"],
  ["completed", "Done"],
];

/** @param {{queue: QueueView}} props */
export function Jobs({ queue: { name, jobs } }) {
  const [state, setState] = useState(/** @type {JobState} */ (jobs.failed > 0 ? "failed" : "active"));
  const [filter, setFilter] = useState(/** @type {Filter} */ ({}));
  /** @type {[JobState, ComponentChildren][]} */
  const tabs = STATES.map(([each, label]) => [each, [`${label} `, h("small", null, compact(jobs[each]))]]);
  const choose = (/** @type {JobState} */ next) => {
    if (next !== state) setFilter({});
    setState(next);
  };
  return card(
    "Jobs",
    choices("State", tabs, state, choose),
    state === "failed" && h(JobFilter, { onChange: setFilter }),
    // The key ties a list, and the bulk buttons under it, to the filter that it was read with.
    h(Listing, { key: JSON.stringify([state, filter]), queue: name, state, filter, total: jobs[state] }),
  );
}

/** @param {{queue: string, state: JobState, filter: Filter, total: number}} props */
function Listing({ queue, state, filter, total }) {
  const [wanted] = useState({ limit: PAGE_SIZE });
  const [dialog, setDialog] = useState(/** @type {ComponentChildren} */ (null));
  const { value: list, error } = usePoll(queue, 2000, () => load(queue, { state, ...filter }, wanted.limit));
  const close = () => setDialog(null);
  const isFiltered = describeFilter(filter).length > 0;

  /** @param {JobAction} action @param {JobView} job */
  function onAction(action, job) {
    if (action === "retry") act(() => changeJob(action, job), `Job ${job.id} will run again.`);
    else setDialog(confirmJob(action, job, close));
  }

  function showMore() {
    wanted.limit = Math.min(MAX_LISTED, wanted.limit * 2);
    refresh();
  }

  const problem = error !== undefined && h("p", { class: "note warn" }, `Not up to date: ${messageOf(error)}`);
  if (!list) return problem || empty("Loading…");
  const rows = list.jobs.map((job) => ({ key: `${job.queue} ${job.id}`, content: h(JobRow, { job, onAction }) }));
  const listed = count(rows.length, "job");
  const whole = isFiltered ? `at least ${listed}` : count(Math.max(total, rows.length), "job");
  const amount = list.nextCursor ? whole : listed;
  /** @param {"retry" | "remove"} action @param {string} verb */
  const bulk = (action, verb) =>
    button(`${verb} ${isFiltered ? "matching" : "all"}…`, () =>
      setDialog(confirmJobs(action, { queue, filter, amount }, close)),
    );
  const none = list.nextCursor ? "None among the newest." : `None${isFiltered ? " that match" : ""}.`;
  const footer = h(
    "footer",
    null,
    h("span", { class: "muted" }, list.nextCursor ? `${rows.length} of ${amount}` : amount),
    list.nextCursor && wanted.limit < MAX_LISTED && button("Show more", showMore),
    state === "failed" && [bulk("retry", "Retry"), bulk("remove", "Remove")],
  );
  return [
    problem,
    h(SteadyList, { rows, class: "jobs scroll", label: "Jobs", whenEmpty: empty(none) }),
    (rows.length > 0 || list.nextCursor) && footer,
    dialog,
  ];
}

/** @param {string} queue @param {Filter & {state: JobState}} selection @param {number} limit @returns {Promise<JobList>} */
async function load(queue, selection, limit) {
  /** @type {JobList} */
  let list = { jobs: [] };
  for (let pages = 0; pages < MAX_PAGES; pages++) {
    const query = { ...selection, limit: limit - list.jobs.length, cursor: list.nextCursor };
    /** @type {JobList} */
    const page = await call("GET", `${queuePath(queue)}/jobs`, { query });
    list = { ...page, jobs: [...list.jobs, ...page.jobs] };
    if (!list.nextCursor || list.jobs.length >= limit) break;
  }
  return list;
}
