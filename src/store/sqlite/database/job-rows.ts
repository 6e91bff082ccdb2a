// Runs one statement on the rows of many jobs. SQLite goes through a range of row numbers about twice as fast as through a
// list, and jobs that start or end together mostly lie in a few ranges.

import type { SQLInputValue } from "node:sqlite";
import type { Sql } from "./sql.ts";

/** Where ranges are shorter than this on average, their statements would cost more than one list. */
const LEAST_RANGE_ROWS = 4;

export interface OnRows {
  range: string;
  listed: string;
}

/** `statement` is an update or a delete with no condition. */
export function onRows(statement: string): OnRows {
  return {
    range: `${statement} WHERE seq >= ? AND seq <= ?`,
    listed: `${statement} WHERE seq IN (SELECT value FROM json_each(?))`,
  };
}

/** `seqs` may be in any order. `values` are those of the statement itself. */
export function runOnRows(sql: Sql, statement: OnRows, seqs: readonly number[], ...values: SQLInputValue[]): void {
  const ranges = rangesOf(seqs);
  if (ranges.length > 1 && ranges.length * LEAST_RANGE_ROWS > seqs.length) {
    sql.run(statement.listed, ...values, JSON.stringify(seqs));
  } else {
    for (const { first, last } of ranges) sql.run(statement.range, ...values, first, last);
  }
}

function rangesOf(seqs: readonly number[]): { first: number; last: number }[] {
  const ranges: { first: number; last: number }[] = [];
  for (const seq of new Float64Array(seqs).sort()) {
    const range = ranges.at(-1);
    if (range?.last === seq - 1) range.last = seq;
    else ranges.push({ first: seq, last: seq });
  }
  return ranges;
}
