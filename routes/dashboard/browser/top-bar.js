import { h } from "preact";
import { hasToken, messageOf, statusOf } from "./api.js";
import { totalsOf } from "./cluster-page.js";
import { clockTime, count, number } from "./format.js";
import { badge, button, queueHash } from "./parts.js";

/** @import { Snapshot } from "./app.js" */
/** @import { Health } from "./health.js" */

/** @typedef {Health & {advice?: string}} Connection */

export const CLUSTER_HASH = "#hosts";

/** Whether the figures can be trusted. @param {Snapshot | undefined} snapshot @param {unknown} error @returns {Connection} */
export function connectionOf(snapshot, error) {
  if (error === undefined) {
    if (!snapshot) return { label: "Connecting", tone: "idle" };
    if (snapshot.cluster.leader !== null) return { label: "Live", tone: "ok" };
    const advice = "No manager is running, so no job will start. Jobs and changes are kept. Run: millrace start";
    return { label: "No manager", tone: "bad", advice };
  }
  const age = snapshot ? ` These figures are from ${clockTime(snapshot.atMs)}.` : "";
  if (statusOf(error) === 401) return { label: "Token needed", tone: "warn", advice: `Enter a token to go on.${age}` };
  const cause = messageOf(error).replace(/\.?$/, ".");
  if (statusOf(error) === 403) return { label: "Refused", tone: "bad", advice: `The server refused: ${cause}${age}` };
  if (statusOf(error) === 503) {
    return { label: "Unavailable", tone: "bad", advice: `Unavailable: ${cause}${age} Trying again…` };
  }
  return { label: "Connection lost", tone: "bad", advice: `Connection lost. ${cause}${age} Trying again…` };
}

/** @param {{snapshot: Snapshot | undefined, connection: Connection, isLocked: boolean, askForToken: () => void}} props */
export function TopBar({ snapshot, connection, isLocked, askForToken }) {
  const { advice, tone } = connection;
  return h(
    "header",
    { class: "top" },
    h(
      "div",
      { class: "bar" },
      h("h1", null, h("a", { href: "#" }, "millrace")),
      badge(connection),
      snapshot && summary(snapshot),
      (hasToken() || isLocked) && button(hasToken() ? "Change token" : "Enter token", askForToken, "small"),
    ),
    advice && h("p", { role: "alert", class: `banner ${tone}` }, advice),
  );
}

/** @param {Snapshot} snapshot */
function summary({ queues, cluster: { hosts, desiredHosts } }) {
  const { troubled, waiting, running, workers } = totalsOf(queues);
  /** @param {number} amount @param {string} words */
  const total = (amount, words) => h("span", { class: "total" }, h("b", null, number(amount)), ` ${words}`);
  return h(
    "p",
    { class: "summary" },
    troubled > 0 &&
      h("a", { class: "troubled", href: queueHash(queues[0]?.name ?? "") }, `${count(troubled, "queue")} in trouble`),
    total(waiting, "waiting"),
    total(running, "running"),
    total(workers, workers === 1 ? "worker" : "workers"),
    h("a", { href: CLUSTER_HASH }, `${count(hosts.length, "host")}, ${number(desiredHosts)} desired`),
  );
}
