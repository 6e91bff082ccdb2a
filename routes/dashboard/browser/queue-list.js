import { h } from "preact";
import { useState } from "preact/hooks";
import { compact, count, duration } from "./format.js";
import { healthOf } from "./health.js";
import { badge, empty, meter, queueHash } from "./parts.js";
import { SteadyList } from "./steady.js";

/** @import { TargetedKeyboardEvent } from "preact" */
/** @import { QueueView } from "../../../src/model/views.ts" */

export const FILTER_ID = "queue-filter";

/** @param {{queues: QueueView[], selected: string | undefined}} props */
export function QueueList({ queues, selected }) {
  const [filter, setFilter] = useState("");
  const wanted = filter.trim().toLowerCase();
  const shown = queues.filter((queue) =>
    [queue.name, ...queue.sources, healthOf(queue).label].some((word) => word.toLowerCase().includes(wanted)),
  );
  // The list is one stop for Tab, however long it is; the arrow keys move within it.
  const stop = shown.find(({ name }) => name === selected) ?? shown[0];
  const rows = shown.map((queue) => ({
    key: queue.name,
    content: row(queue, queue.name === selected, queue === stop),
  }));
  const search = h("input", {
    id: FILTER_ID,
    type: "search",
    "aria-label": "Filter queues",
    placeholder: `Filter ${count(queues.length, "queue")}`,
    autocomplete: "off",
    onInput: (event) => setFilter(event.currentTarget.value),
  });
  const whenEmpty = empty(wanted ? "No queue matches." : "No queues yet.");
  return h(
    "nav",
    { "aria-label": "Queues", onKeyDown },
    h("div", { class: "search" }, search, h("kbd", { "aria-hidden": true }, "/")),
    h(SteadyList, { key: wanted, rows, class: "queues", label: "Queues", whenEmpty }),
  );
}

/** @param {QueueView} queue @param {boolean} isSelected @param {boolean} isTabStop */
function row(queue, isSelected, isTabStop) {
  const { name, jobs, workers, sla, oldestWaitSeconds } = queue;
  const health = healthOf(queue);
  const failed = jobs.failed > 0 && h("span", { class: "failed" }, `${compact(jobs.failed)} failed`);
  const wait = `${duration(oldestWaitSeconds)} of ${duration(sla.targetSeconds)}`;
  return h(
    "a",
    { href: queueHash(name), "aria-current": isSelected ? "page" : undefined, tabIndex: isTabStop ? 0 : -1 },
    h("span", { class: "line" }, h("b", { title: name }, name), failed, badge(health)),
    h(
      "span",
      { class: "line muted" },
      h("span", null, `${compact(jobs.waiting)} waiting · ${count(workers.current, "worker")}`),
      h("span", { title: "The oldest wait, and the target" }, wait),
    ),
    meter(oldestWaitSeconds / sla.targetSeconds, health.tone),
  );
}

/** @param {TargetedKeyboardEvent<HTMLElement>} event */
function onKeyDown(event) {
  const stops = [...event.currentTarget.querySelectorAll("input"), ...event.currentTarget.querySelectorAll("a")];
  const index = stops.findIndex((stop) => stop.matches(":focus"));
  if (event.key === "Enter" && index === 0) stops[1]?.click();
  if (event.key !== "ArrowDown" && event.key !== "ArrowUp") return;
  event.preventDefault();
  stops[index + (event.key === "ArrowDown" ? 1 : -1)]?.focus();
}
