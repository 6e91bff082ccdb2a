import { nowMs } from "./clock.js";

export const UNKNOWN = "–";

/** @param {number} value */
export const number = (value, maxDecimals = 0) => value.toLocaleString("en-US", { maximumFractionDigits: maxDecimals });

/** `12K`, where room is short. @param {number} value */
export const compact = (value) =>
  value < 10_000 ? number(value, 2) : value.toLocaleString("en-US", { notation: "compact" });

/** @param {number} amount @param {string} noun */
export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** Two or three figures, so that a live value can be read at a glance. @param {number | null | undefined} seconds */
export function duration(seconds) {
  if (seconds === null || seconds === undefined) return UNKNOWN;
  if (seconds > 0 && seconds < 0.1) return `${number(seconds * 1000, seconds < 0.01 ? 1 : 0)} ms`;
  if (seconds < 120) return `${number(seconds, seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${number(seconds / 60, seconds < 600 ? 1 : 0)} min`;
  return seconds < 172_800 ? `${number(seconds / 3600, 1)} h` : `${number(seconds / 86_400, 1)} d`;
}

/** It rounds down, so that only all of them is 100%. @param {number | null | undefined} fraction */
export const share = (fraction) =>
  typeof fraction === "number" ? `${number(Math.floor(fraction * 1000 + 1e-7) / 10, 1)}%` : UNKNOWN;

/** In whatever currency the price was given. @param {number | null | undefined} amount */
export function cost(amount) {
  if (amount === null || amount === undefined) return UNKNOWN;
  const digits =
    amount < 0.1 ? { maximumSignificantDigits: 2 } : { minimumFractionDigits: 2, maximumFractionDigits: 2 };
  return amount.toLocaleString("en-US", digits);
}

/** @param {number} perSecond */
export const rate = (perSecond) => `${number(perSecond, perSecond < 10 ? 2 : 0)}/s`;

/** `in 5 min`, `12 s ago`. @param {string} at */
export function fromNow(at) {
  const seconds = Math.round((Date.parse(at) - nowMs()) / 1000);
  if (seconds === 0) return "now";
  return seconds > 0 ? `in ${duration(seconds)}` : `${duration(-seconds)} ago`;
}

const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

/** In the browser's time zone, with the day unless it is today. @param {string | number} at */
export function clockTime(at) {
  const date = new Date(at);
  const isToday = date.toDateString() === new Date(nowMs()).toDateString();
  return isToday ? TIME.format(date) : `${DAY.format(date)} ${TIME.format(date)}`;
}

/** @param {string} text @param {number} maxCharacters */
export const clip = (text, maxCharacters) => (text.length > maxCharacters ? `${text.slice(0, maxCharacters)}…` : text);
