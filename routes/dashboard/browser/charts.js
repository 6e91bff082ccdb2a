import { h } from "preact";
import { useState } from "preact/hooks";
import { call, messageOf, queuePath } from "./api.js";
import { Chart } from "./chart.js";
import { nowMs } from "./clock.js";
import { duration, number, rate } from "./format.js";
import { card, choices } from "./parts.js";
import { usePoll } from "./poll.js";
import { appendPoints, frame } from "./series.js";

/** @import { SeriesPoint } from "../../../src/model/status.ts" */
/** @import { ChartSpec } from "./chart.js" */

/** @type {ChartSpec[]} */
const CHARTS = [
  {
    title: "Wait against target, seconds",
    format: duration,
    lines: [
      { key: "oldestWaitSeconds", label: "oldest", colour: "violet" },
      { key: "targetSeconds", label: "target", colour: "red", isReference: true },
    ],
  },
  {
    title: "Workers against demand",
    format: number,
    isWhole: true,
    lines: [
      { key: "workers", label: "workers", colour: "blue" },
      { key: "demandWorkers", label: "demand", colour: "amber", isReference: true },
    ],
  },
  {
    title: "Arrivals, jobs a second",
    format: rate,
    lines: [{ key: "arrivalRate", label: "arriving", colour: "green" }],
  },
];

/** @type {[number, string][]} */
const SPANS = [
  [300_000, "5 min"],
  [900_000, "15 min"],
  [3_600_000, "1 h"],
];

/** @param {{queue: string, isLive: boolean}} props */
export function Charts({ queue, isLive }) {
  const [spanMs, setSpanMs] = useState(900_000);
  const { value: points = [], error } = usePoll(queue, 1000, async (/** @type {SeriesPoint[]=} */ known = []) => {
    /** @type {{points: SeriesPoint[]}} */
    const reply = await call("GET", `${queuePath(queue)}/series`, { query: { since: known.at(-1)?.atMs } });
    return appendPoints(known, reply.points);
  });
  const view = frame(points, { nowMs: nowMs(), spanMs, isLive: isLive && !error });
  return card(
    "History",
    choices("Time span", SPANS, spanMs, setSpanMs),
    isLive && error !== undefined && h("p", { class: "note warn" }, `Not up to date: ${messageOf(error)}`),
    h("div", { class: "charts" }, ...CHARTS.map((spec) => h(Chart, { spec, view }))),
  );
}
