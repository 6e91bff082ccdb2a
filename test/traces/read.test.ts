import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { parseTrace } from "../../src/traces/parse.ts";
import { readTrace } from "../../src/traces/read.ts";

const rowsOf = (trace) => [...trace.arrivalSeconds].map((arrival, row) => [arrival, trace.durationSeconds[row]]);

// Every file below holds these jobs.
const JOBS = [
  [0, 1.5],
  [1200.25, 2],
];

const SAME_JOBS = {
  "plain CSV": "arrival_s,duration_s\n0,1.5\n1200.25,2\n",
  "a BOM, CRLF and blank lines": "\uFEFFarrival,duration\r\n\r\n0,1.5\r\n   \r\n1200.25,2\r\n,\r\n",
  "old Mac line ends": "arrival,duration\r0,1.5\r1200.25,2",
  "tabs, with empty cells": "note\tarrival\tx\tduration\n\t0\t\t1.5\na, b; c\t1200.25\t\t2\n",
  "semicolons and decimal commas": "arrival;duration\n0;1,5\n1.200,25;2\n",
  "semicolons and decimal points": "arrival;duration\n0;1.500\n1200.25;2\n",
  "quoted decimal commas": 'arrival,duration\n0,"1,5"\n"1200,25",2\n',
  "thousands commas": 'arrival,duration\n0,1.5\n"1,200.25",2\n',
  "thousands spaces": "arrival;duration\n0;1,5\n1\u00a0200,25;2\n",
  "columns lined up with spaces": "# arrival duration\n   0      1.5\n1200.25   2\n",
  "a Markdown table": "```\n| arrival | duration |\n|---|--:|\n| 0 | 1.5 |\n| 1200.25 | 2 |\n```\n",
  "what psql prints":
    " arrival | duration \n---------+----------\n       0 |      1.5\n 1200.25 |        2\n(2 rows)\n",
  "a title that uses the header's words": 'Arrival and duration\n"Jobs, 2025\n\narrival,duration\n0,1.5\n1200.25,2\n',
  "export details above the header": "sep=,\nCreated,2025-01-01\n2025\narrival,duration\n0,1.5\n1200.25,2\n",
  "any letter case and column order": "Duration (ms), Name, ARRIVAL TIME \n1500, a, 0\n2000, b, 1200.25\n",
  "a unit joined to the name": "arrivalseconds,DURATIONMS\n0,1500\n1200.25,2000\n",
  "a row of units": "arrival,duration\n(s),[ms]\n0,1500\n1200.25,2000\n",
  "units in the cells": "arrival,duration\n0 s,1500ms\n1200.25 s,0:00:02\n",
  "exponents and wide digits": "arrival,duration\n0e0,１.５\n1.20025E+03,2.0\n",
  "two files joined": "arrival,duration\n0,1.5\narrival,duration\n1200.25,2\n",
  "comments between rows": 'arrival,duration\n0,1.5\n# a "remark\n1200.25,2\n',
  "an id that starts with #": "id,arrival,duration\n#1,0,1.5\n# 2,1200.25,2\n",
  "quotes and line breaks in other columns": 'name,arrival,duration\n5" disk,0,1.5\n"a\nb",1200.25,2\n',
  "unsorted rows that do not start at 0": "arrival,duration\n1300.25,2\n100,1.5\n",
  "epoch seconds": "timestamp,duration\n1700000000.1,1.5\n1700001200.35,2\n",
  "epoch milliseconds": "timestamp,duration_s\n1700000000100,1.5\n1700001200350,2\n",
  "epoch microseconds": "timestamp,duration_s\n1700000000100000,1.5\n1700001200350000,2\n",
  "epoch nanoseconds": "timestamp,duration_s\n1700000000100000000,1.5\n1700001200350000000,2\n",
  "date-times in several zones": "enqueued_at,duration\n2025-01-31T23:50:00Z,1.5\n2025-02-01 05:40:00.25+05:30,2\n",
  "date-times without a zone": "time,duration\n2025/03/09 01:50:00,1.5\n2025/03/09 02:10:00.2500000,2\n",
  "month-first dates": "time,duration\n1/31/2025 11:50:00 PM,1.5\n2/1/2025 12:10:00.25 AM,2\n",
  "day-first dates with points": "time;duration\n01.02.2025 23:50;1,5\n02.02.2025 00:10:00,25;2\n",
  "dates within one day, in either order": "time,duration\n01/02/2025 10:00,1.5\n01/02/2025 10:20:00.25,2\n",
  "month names": 'time,duration\n31/Jan/2025:23:50:00 +0000,1.5\n"Sat, 01 Feb 2025 00:10:00.25 GMT",2\n',
  "times of day": "time,duration\n09:00:00,1.5\n09:20:00.25,2\n",
  "start and end in place of a duration": "enqueuedAt,startedAt,finishedAt\n0,5,6.5\n1200.25,1300,1302\n",
  "JSON Lines": '// jobs\n{"arrival":0,"duration":1.5}\n\n{"duration":"2","arrival":1200.25}\n',
  "a JSON array": '[\n{"arrivalSeconds":0,"durationMs":1500},\n{"arrivalSeconds":1200.25,"durationMs":2000}]',
  "BullMQ jobs as JSON Lines":
    '{"timestamp":1700000000000,"processedOn":1700000001000,"finishedOn":1700000002500}\n' +
    '{"timestamp":1700001200250,"processedOn":1700001201000,"finishedOn":1700001203000}\n',
};

for (const [name, text] of Object.entries(SAME_JOBS)) {
  test(`reads ${name}`, () => assert.deepEqual(rowsOf(parseTrace(text)), JOBS));
}

const WITH_FLAGS = {
  "other names": ["Zeit;Dauer\n0;1,5\n1200,25;2\n", { arrivalColumn: "zeit", durationColumn: "Dauer" }],
  "no header": ["Jobs\n1.5,0\n2,1200.25\n", { arrivalColumn: "2", durationColumn: "1" }],
  "other units": ["arrival,duration\n0,1500000\n1200250,2000000\n", { timeUnit: "ms", durationUnit: "us" }],
  "an end time": ["app,end_timestamp,duration\na,11.5,1.5\nb,1212.25,2\n", { endColumn: "end_timestamp" }],
  "a decimal mark": ["arrival\tduration\n0\t1,500\n1200,250\t2\n", { decimal: "comma" }],
  "a date order": ["time,duration\n01/02/25 23:50,1.5\n02/02/25 00:10:00.25,2\n", { dateOrder: "dmy" }],
  "nested keys": ['{"t":0,"a":{"b":1.5}}\n{"t":1200.25,"a":{"b":2}}', { durationColumn: "a.b" }],
  "a key named __proto__": ['{"t":0,"__proto__":1.5}\n{"t":1200.25,"__proto__":2}', { durationColumn: "__proto__" }],
};

for (const [name, [text, options]] of Object.entries(WITH_FLAGS)) {
  test(`reads a file when told ${name}`, () => assert.deepEqual(rowsOf(parseTrace(text, options)), JOBS));
}

test("one duration serves every job", () => {
  const text = "Created,2025-01-01\nTIMESTAMP,Tokens\n2025-01-01 10:00:00.1,7\n2025-01-01 10:00:01.3,9\n";
  assert.deepEqual(rowsOf(parseTrace(text, { durationSeconds: 3 })).flat(), [0, 3, 1.2, 3]);
});

test("jobs that arrive together keep their order", () => {
  assert.deepEqual([...parseTrace("arrival,duration\n5,3\n5,1\n0,9\n5,2\n").durationSeconds], [9, 3, 1, 2]);
});

test("a totals row is left out, and a doubtful unit is named", () => {
  const notes = [];
  const trace = parseTrace("name,ts,duration\na,1700000000000,1\nTotal,,1\n", { onNote: (note) => notes.push(note) });
  assert.deepEqual(rowsOf(trace), [[0, 1]]);
  assert.match(notes.join("\n"), /line 3 is a total.*\nts is in ms, but duration .* seconds; see --duration-unit/);
});

const REFUSED = [
  ["", /empty/],
  ["arrival,duration\n", /no jobs/],
  ["0,1.5\n2,3\n", /line 1: there is no header.*--arrival-column 1/],
  [
    "Jobs\n\nwann,wie lange\n0,1\n",
    /line 3: no column holds a duration \(found "wann", "wie lange"\).*--duration-column/,
  ],
  ["TIMESTAMP,Tokens\n1,2\n", /line 1: no column holds a duration.*--duration SECONDS/],
  ["app,end_timestamp,duration\na,1,1\n", /no column holds an arrival.*--end-column "end_timestamp"/],
  ["arrival,duration_s,duration_ms\n1,2,3\n", /line 1: the duration could be .* or .*--duration-column/],
  ["arrival,duration\n0,1\n\n2,n/a\n", /line 4: duration "n\/a" is not a number/],
  ["arrival,duration\n0,1\n#N/A,2\n", /line 3: arrival "#N\/A" is not a number/],
  ["arrival,duration\n0,1\n0x10,2\n", /line 3: arrival "0x10" is not a number/],
  ["arrival,duration\n0,1e999\n", /line 2: duration "1e999" is not a number/],
  ["arrival,duration\n0,1\n2\n", /line 3: duration is empty/],
  ["arrival,duration\n0,-1\n", /line 2: duration "-1" is negative/],
  ["arrival,duration\n0,5,1,25\n", /line 2: 4 values under 2 columns/],
  ['n,arrival,duration\n"a\nb",0,1\nc,x,1\n', /line 4: arrival "x"/],
  ['n,arrival,duration\na,0,1\n"b,1,1\nc,2,1\n', /line 3: a quote opens/],
  ['n,arrival,duration\n"a,0,1\nb,1,1\n"c,2,1\n', /line 2: a quote opens/],
  ["arrival;duration\n0;1.200\n", /line 2: duration "1.200" could hold decimals or thousands.*--decimal/],
  ['arrival,duration\n0,"1,200"\n', /line 2: duration "1,200" could hold decimals or thousands/],
  ["arrival;duration\n0.5;1\n1;2,5\n", /line 3: duration "2,5" needs a decimal comma, but "0.5" on line 2/],
  ["time,duration\n01/02/2025 10:00,1\n01/03/2025 10:00,1\n", /line 2: .* day first or month first.*--date-order/],
  ["time,duration\n2025-02-30T10:00:00Z,1\n", /line 2: .* not a date and time that exists/],
  ["time,duration\n2025-02-03T10:00:00Z,1\n2025-02-03T10:00:00,1\n", /line 3: .* has no time zone/],
  ["time,duration\n2025-02-03T10:00:00Z,1\n17,1\n", /line 3: time "17" is not a date/],
  ["date,duration\n2025-02-03,1\n", /line 2: .* no time of day/],
  ["time,duration\n23:59:59,1\n00:00:01,1\n", /line 3: .* add the dates/],
  ["time,duration\n1700000000,1\n0,1\n1700000001,1\n", /line 3: time "0" is over 366 days from line 4.*--time-unit/],
  ["arrival_s,duration\n1700000000000,1\n", /line 2: .* too large for a time in s.*--time-unit ms/],
  ["arrival,duration\n0,1500000000\n", /line 2: .* over 366 days.*--duration-unit/],
  ["arrival,start,end\n0,5,4\n", /line 2: end "4" is before start/],
  ['{"arrival":0,"duration":1}\n{"arrival":1,"dur', /line 2: not one whole JSON object/],
  ['{"arrival":0,"duration":1}\n{"arrival":null,"duration":1}', /line 2: arrival is empty/],
  ['[{"arrival":0,"duration":1},7]', /record 2: a job must be a JSON object/],
];

for (const [text, message] of REFUSED) {
  test(`refuses ${JSON.stringify(text)} with its line and cause`, () => {
    assert.throws(() => parseTrace(text), { kind: "invalid", message });
  });
}

test("a column that a flag names must be there", () => {
  const read = () => parseTrace("arrival,duration\n0,1\n", { durationColumn: "took" });
  assert.throws(read, /--duration-column "took" is not among the columns: "arrival", "duration"/);
});

test("files may be UTF-16 or gzipped, and a fault names the file", async () => {
  const folder = mkdtempSync(join(tmpdir(), "millrace-trace-"));
  const read = (bytes) => {
    writeFileSync(join(folder, "t.csv"), bytes);
    return readTrace(join(folder, "t.csv"));
  };
  try {
    const text = SAME_JOBS["plain CSV"];
    assert.deepEqual(rowsOf(await read(Buffer.from(`\uFEFF${text}`, "utf16le"))), JOBS);
    assert.deepEqual(rowsOf(await read(gzipSync(text))), JOBS);
    await assert.rejects(read(gzipSync(text).subarray(0, 20)), /t\.csv: the gzip data is damaged/);
    await assert.rejects(read("PK\x03\x04..."), /t\.csv: this is a workbook/);
    await assert.rejects(readTrace(folder), /a folder, not a file/);
    await assert.rejects(readTrace(join(folder, "none.csv")), /none\.csv: no such file/);
  } finally {
    rmSync(folder, { recursive: true });
  }
});
