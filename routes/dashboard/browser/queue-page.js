import { h } from "preact";
import { useState } from "preact/hooks";
import { call, queuePath } from "./api.js";
import { Charts } from "./charts.js";
import { describeBounds } from "./event-words.js";
import { Events } from "./events.js";
import { cost, duration, fromNow, number, rate, share, UNKNOWN } from "./format.js";
import { healthOf } from "./health.js";
import { Jobs } from "./jobs.js";
import { act } from "./notices.js";
import { OverrideDialog } from "./override-dialog.js";
import { badge, button, tiles } from "./parts.js";
import { recurring } from "./recurring.js";
import { SettingsDialog } from "./settings-dialog.js";
import { why } from "./why.js";

/** @import { ComponentChildren } from "preact" */
/** @import { QueueView } from "../../../src/model/views.ts" */

const HOLDS = {
  hold: "A handler asked to hold the queue, so its waiting jobs cannot start yet.",
  "rate-limit": "The rate limit keeps some waiting jobs back. More workers would not help.",
  "max-active": "As many jobs run as may at once. More workers would not help.",
};

/** @param {{queue: QueueView, isLive: boolean}} props */
export function QueuePage({ queue, isLive }) {
  const { name, paused } = queue;
  const [dialog, setDialog] = useState(/** @type {ComponentChildren} */ (null));
  const onClose = () => setDialog(null);
  const togglePause = () =>
    act(
      () => call("POST", `${queuePath(name)}/${paused ? "resume" : "pause"}`),
      `${name} is ${paused ? "resumed" : "paused"}.`,
    );
  const actions = h(
    "div",
    { class: "actions" },
    button(paused ? "Resume" : "Pause", togglePause, paused ? "primary" : ""),
    button("Override…", () => setDialog(h(OverrideDialog, { queue, onClose }))),
    button("Settings…", () => setDialog(h(SettingsDialog, { queue, onClose }))),
  );
  const about = h("span", { class: "muted" }, describe(queue));
  return [
    h("header", { class: "heading" }, h("h2", null, name), badge(healthOf(queue)), about, actions),
    paused && h("p", { class: "note" }, "Paused: no job starts, and running ones finish. Jobs are still accepted."),
    !paused && queue.heldBy && h("p", { class: "note" }, HOLDS[queue.heldBy]),
    overrideNote(queue),
    figuresOf(queue),
    h(Charts, { queue: name, isLive }),
    why(queue),
    h("div", { class: "pair" }, h(Jobs, { queue }), h(Events, { queue: name })),
    recurring([queue]),
    dialog,
  ];
}

/** @param {QueueView} queue */
function describe({ name, sources, config }) {
  const facts = [
    `${config.profile} profile`,
    `${config.scaling.strategy} strategy`,
    sources.some((source) => source !== name) && `from ${sources.join(", ")}`,
    config.observe && "only observed: its workers run elsewhere",
  ];
  return facts.filter(Boolean).join(" · ");
}

/** @param {QueueView} queue */
function overrideNote({ name, override }) {
  if (!override) return null;
  const { setBy, expiresAt, reason } = override;
  const ends = expiresAt ? `ends ${fromNow(expiresAt)}` : "holds until it is reset";
  const words = ` ${describeBounds(override)}. Set by ${setBy}; ${ends}.`;
  const reset = () => act(() => call("DELETE", `${queuePath(name)}/override`), `${name} is back to normal.`);
  return h(
    "p",
    { class: "note" },
    h("span", null, h("b", null, "Override:"), words, reason && h("q", null, reason)),
    button("Reset to normal", reset, "small"),
  );
}

/** @param {QueueView} queue */
function figuresOf({ oldestWaitSeconds, sla, jobs, workers, figures, metrics, config }) {
  const onTime = figures?.onTime ?? null;
  const median = metrics?.jobSeconds.samples ? `median job ${duration(metrics.jobSeconds.p50)}` : "none has ended yet";
  const perJob = figures?.costPerJob ?? null;
  return tiles([
    {
      label: "Oldest wait",
      value: duration(oldestWaitSeconds),
      note: `target ${duration(sla.targetSeconds)}`,
      tone: sla.breached && (sla.severity === "error" ? "bad" : "warn"),
    },
    {
      label: `On time, last ${duration(config.sla.windowSeconds)}`,
      value: share(onTime),
      note: `goal ${sla.percentile}%`,
      tone: onTime !== null && onTime * 100 < sla.percentile && "warn",
    },
    {
      label: "Waiting",
      value: number(jobs.waiting),
      note: `${number(jobs.active)} running · ${number(jobs.delayed)} delayed`,
    },
    {
      label: "Workers",
      value: workers.current === workers.target ? `${workers.current}` : `${workers.current} → ${workers.target}`,
      note: `${workers.busy} busy · ${workers.min} to ${workers.max}`,
    },
    {
      label: "Throughput",
      value: metrics ? rate(metrics.processingRate) : UNKNOWN,
      note: metrics && metrics.failureRate >= 0.001 ? `${share(metrics.failureRate)} of attempts fail` : median,
    },
    {
      label: "Cost so far",
      value: cost(figures?.totals.cost),
      note: perJob === null ? "for worker time" : `${cost(perJob * 1000)} per 1,000 jobs`,
    },
  ]);
}
