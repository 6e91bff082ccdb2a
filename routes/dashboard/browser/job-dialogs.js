import { h } from "preact";
import { call, queuePath } from "./api.js";
import { Dialog } from "./dialog.js";
import { count } from "./format.js";
import { describeFilter } from "./job-filter.js";
import { announce } from "./notices.js";

/** @import { JobView } from "../../../src/model/job.ts" */
/** @import { Filter } from "./job-filter.js" */
/** @import { JobAction } from "./job-row.js" */

/** The id goes in the query, since a path cannot carry one such as `..`. @param {JobAction} action @param {JobView} job */
export function changeJob(action, { queue, id }) {
  const [path, options] = [`${queuePath(queue)}/jobs/-`, { query: { id } }];
  return action === "remove" ? call("DELETE", path, options) : call("POST", `${path}/${action}`, options);
}

const ONE = {
  cancel: {
    verb: "Cancel",
    warning: "It ends as failed, and can be retried. A running job is told through its signal.",
    done: "is cancelled",
  },
  remove: { verb: "Remove", warning: "Its data and its error are deleted for good.", done: "is removed" },
};

/** @param {"cancel" | "remove"} action @param {JobView} job @param {() => void} onClose */
export function confirmJob(action, job, onClose) {
  const { verb, warning, done } = ONE[action];
  const submit = async () => {
    await changeJob(action, job);
    announce(`Job ${job.id} ${done}.`);
    return true;
  };
  return h(
    Dialog,
    { title: `${verb} this job?`, action: `${verb} job`, kind: "danger", closeLabel: "Keep it", submit, onClose },
    h("p", null, h("b", null, job.name), " ", h("code", null, job.id)),
    h("p", null, warning),
  );
}

const MANY = {
  retry: { verb: "Retry", warning: "Each waits again, with fresh tries.", done: "Retried", kind: "primary" },
  remove: { verb: "Remove", warning: "Their data and errors are deleted for good.", done: "Removed", kind: "danger" },
};

/**
 * @param {"retry" | "remove"} action @param {{queue: string, filter: Filter, amount: string}} selection
 * @param {() => void} onClose
 */
export function confirmJobs(action, { queue, filter, amount }, onClose) {
  const { verb, warning, done, kind } = MANY[action];
  const submit = async () => {
    /** @type {{count: number}} */
    const reply = await call("POST", `${queuePath(queue)}/jobs/${action}`, { body: filter });
    announce(`${done} ${count(reply.count, "job")}.`);
    return true;
  };
  const which = [`Every failed job in ${queue}`, ...describeFilter(filter)].join(", ");
  return h(
    Dialog,
    { title: `${verb} failed jobs?`, action: `${verb} jobs`, kind, submit, onClose },
    h("p", null, `${which}: `, h("b", null, amount), " at the moment."),
    h("p", null, warning),
  );
}
