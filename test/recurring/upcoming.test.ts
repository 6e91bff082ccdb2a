import assert from "node:assert/strict";
import { test } from "node:test";
import { recurringSchema } from "../../src/config/schema/recurring.ts";
import { upcomingRecurring } from "../../src/control/recurring/upcoming.ts";
import { createRecurringForecast } from "../../src/manager/leader/upcoming.ts";
import { observation, times } from "../support/scaling.ts";

const jobsOf = (entries) =>
  recurringSchema.parse(entries.map((entry, index) => ({ id: `${index}`, queue: "q", name: "report", ...entry })));
const at = (time) => Date.parse(`2030-01-01T${time}Z`);

/** A queue's upcoming jobs as `[inSeconds, count]`, when its store knows of `upcoming`. */
function forecaster(entries, { upcoming, paused = false } = {}) {
  const [forecast, jobs] = [createRecurringForecast(), jobsOf(entries)];
  const observed = { queues: [{ observation: observation({ sources: { q: { paused } }, upcoming }) }] };
  return (time) =>
    forecast(observed, jobs, at(time)).queues[0].observation.snapshot.upcoming?.map((each) => [
      each.inSeconds,
      each.count,
    ]);
}

test("a queue's recurring jobs join its delayed ones, each in its own time zone", () => {
  const entries = [
    { cron: "*/10 * * * *" },
    { cron: "0 1 * * *", timeZone: "Europe/Paris" },
    { cron: "* * * * *", queue: "other" },
  ];
  const upcomingAt = forecaster(entries, { upcoming: [{ inSeconds: 5, count: 7 }] });
  assert.deepEqual(upcomingAt("00:09:00"), [
    [5, 7],
    [60, 1],
    [660, 1],
  ]);
  assert.deepEqual(upcomingAt("23:59:30")[1], [30, 2]);
});

test("an occurrence is upcoming until its time, and again if the clock is set back", () => {
  const upcomingAt = forecaster([{ cron: "0 * * * *" }]);
  const seen = ["00:30:00", "00:59:59", "01:00:00", "00:59:00"].map(upcomingAt);
  assert.deepEqual(seen, [undefined, [[1, 1]], undefined, [[60, 1]]]);
});

test("a paused source expects nothing", () => {
  assert.equal(forecaster([{ cron: "* * * * *" }], { paused: true })("00:00:30"), undefined);
});

test("many timetables are worked out over several calls, the soonest occurrences first, and to a bound", () => {
  const upcomingAt = upcomingRecurring(jobsOf(times(50, (second) => ({ cron: `${second + 1}-59 * * * * *` }))));
  const known = times(6, () => upcomingAt(at("00:00:00")).get("q").length);
  assert.deepEqual(known, [200, 400, 600, 800, 800, 800]);
});
