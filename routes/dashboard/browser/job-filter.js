import { h } from "preact";
import { useState } from "preact/hooks";
import { textOf } from "./dialog.js";
import { clockTime } from "./format.js";
import { field } from "./parts.js";

/** @import { TargetedEvent } from "preact" */

/** @typedef {{name?: string, error?: string, since?: string | number, until?: number}} Filter */

const BETWEEN = "between";
const TIMES = [
  ["", "Any time"],
  ["15m", "Last 15 min"],
  ["1h", "Last hour"],
  ["24h", "Last 24 h"],
  [BETWEEN, "Between…"],
];

/** Which failed jobs are listed, and so which a bulk action means. @param {{onChange: (filter: Filter) => void}} props */
export function JobFilter({ onChange }) {
  const [isBetween, setBetween] = useState(false);

  /** @param {TargetedEvent<HTMLFormElement>} event */
  function onInput(event) {
    const form = new FormData(event.currentTarget);
    const age = textOf(form, "age");
    const moment = (/** @type {string} */ key) => Date.parse(textOf(form, key)) || undefined;
    const times = age === BETWEEN ? { since: moment("since"), until: moment("until") } : { since: age || undefined };
    setBetween(age === BETWEEN);
    onChange({ name: textOf(form, "name") || undefined, error: textOf(form, "error") || undefined, ...times });
  }

  /** @param {string} name @param {string} label */
  const search = (name, label) =>
    h("input", { name, type: "search", placeholder: label, "aria-label": label, maxLength: 1000, autocomplete: "off" });
  const ages = TIMES.map(([value, words]) => h("option", { value }, words));
  return h(
    "form",
    { class: "filter", onInput, onSubmit: (/** @type {Event} */ event) => event.preventDefault() },
    search("name", "Exact job name"),
    search("error", "Error contains"),
    h("select", { name: "age", "aria-label": "Failed when" }, ages),
    isBetween &&
      h(
        "div",
        { class: "fields" },
        field("From", h("input", { name: "since", type: "datetime-local" })),
        field("To", h("input", { name: "until", type: "datetime-local" })),
      ),
  );
}

/** Each condition in words. @param {Filter} filter */
export function describeFilter({ name, error, since, until }) {
  return [
    name && `named “${name}”`,
    error && `with “${error}” in the error`,
    typeof since === "string" && `failed in the last ${since}`,
    typeof since === "number" && `failed from ${clockTime(since)}`,
    until && `failed until ${clockTime(until)}`,
  ].filter(Boolean);
}
