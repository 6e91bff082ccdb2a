import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { MillraceError } from "../../src/model/errors.ts";
import { parseTrace } from "../../src/traces/parse.ts";
import { formatTrace } from "../../src/traces/write.ts";

const RUNS = { seed: 3, numRuns: Number(process.env.FUZZ_RUNS ?? 300) };
const jobsInMs = fc.array(fc.tuple(fc.nat(200_000_000), fc.nat(5_000_000)), { minLength: 1, maxLength: 30 });

function traceOf(jobs) {
  const sorted = jobs.toSorted((a, b) => a[0] - b[0]);
  return {
    arrivalSeconds: Float64Array.from(sorted, ([arrival]) => (arrival - sorted[0][0]) / 1000),
    durationSeconds: Float64Array.from(sorted, ([, duration]) => duration / 1000),
  };
}

test("what the writer writes, the reader reads back", async () => {
  await fc.assert(
    fc.property(jobsInMs, fc.constantFrom("csv", "json"), (jobs, format) => {
      const trace = traceOf(jobs);
      assert.deepEqual(parseTrace([...formatTrace(trace, format)].join("")), trace);
    }),
    RUNS,
  );
});

test("a long trace survives being written in chunks", () => {
  const trace = traceOf(Array.from({ length: 20_000 }, (_, index) => [index * 7, index % 900]));
  assert.deepEqual(parseTrace([...formatTrace(trace)].join("")), trace);
});

const EPOCH_MS = Date.UTC(2025, 2, 8);
const dialect = fc.record({
  separator: fc.constantFrom(",", ";", "\t", "|"),
  mark: fc.constantFrom(".", ","),
  lineEnd: fc.constantFrom("\n", "\r\n", "\r", "\n\n"),
  title: fc.constantFrom("", "Jobs, by arrival\n\n", "# Exported: 2025-03-08\n"),
  time: fc.constantFrom("offset", "epoch", "epochMs", "iso"),
  order: fc.shuffledSubarray([0, 1, 2], { minLength: 3 }),
  note: fc.string({ unit: fc.constantFrom("a", " ", '"', ",", ";", "\t", "\n", "|", "é", "7", "#") }),
});

test("every way of saving the same jobs gives the same trace", async () => {
  await fc.assert(
    fc.property(jobsInMs, dialect, (jobs, { separator, mark, lineEnd, title, time, order, note }) => {
      const decimal = (ms) => (ms / 1000).toFixed(4).replace(".", mark);
      const moment = {
        offset: decimal,
        epoch: (ms) => decimal(EPOCH_MS + ms),
        epochMs: (ms) => String(EPOCH_MS + ms),
        iso: (ms) => new Date(EPOCH_MS + ms).toISOString(),
      }[time];
      const quoted = (cell) =>
        /["\n]/.test(cell) || cell.includes(separator) ? `"${cell.replaceAll('"', '""')}"` : cell;
      const rows = [["Arrival", "DURATION_S", "note"], ...jobs.map(([at, ms]) => [moment(at), decimal(ms), note])];
      const text = rows.map((row) => order.map((index) => quoted(row[index])).join(separator)).join(lineEnd);
      assert.deepEqual(parseTrace(title + text), traceOf(jobs));
    }),
    RUNS,
  );
});

const PIECES = ["arrival", "duration", "end", "start", "_ms", "0", "1", "1.5", "1,234", "1e9", "e400", "-", "Total"];
const MARKS = [
  "\n",
  "\n",
  ",",
  ";",
  "\t",
  " ",
  '"',
  ":",
  "{",
  "}",
  "[",
  "]",
  "#",
  "\0",
  "2025-01-31",
  "1/2/25",
  "T10:00",
];

test("any text gives a sound trace or a clear refusal", async () => {
  const head = fc.constantFrom(
    "",
    "arrival,duration\n",
    "start;end\n",
    "arrival,duration\n1,2\n",
    '{"t":1,"duration":',
  );
  await fc.assert(
    fc.property(head, fc.string({ unit: fc.constantFrom(...PIECES, ...MARKS), maxLength: 12 }), (start, rest) => {
      let trace = traceOf([[0, 0]]);
      try {
        trace = parseTrace(start + rest);
      } catch (error) {
        assert.ok(error instanceof MillraceError, error);
        assert.doesNotMatch(error.message, /undefined|NaN/);
      }
      assert.equal(trace.arrivalSeconds[0], 0);
      assert.ok(
        trace.arrivalSeconds.every((at, row) => Number.isFinite(at) && at >= (trace.arrivalSeconds[row - 1] ?? 0)),
      );
      assert.ok(trace.durationSeconds.every((seconds) => Number.isFinite(seconds) && seconds >= 0));
    }),
    { ...RUNS, numRuns: RUNS.numRuns * 5 },
  );
});
