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

/** In a statement for `runWithOwnValues`, this stands for the row's own value. It must come before any other parameter. */
export const OWN_VALUE = "coalesce(?, value_for(seq))";

/** As `runOnRows`, where `own` has a value for each of `seqs`. If those are all alike, SQLite need not ask for each. */
export function runWithOwnValues(
  sql: Sql,
  statement: OnRows,
  seqs: readonly number[],
  own: readonly (string | number)[],
  ...values: SQLInputValue[]
): void {
  const [first = null] = own;
  if (own.every((value) => value === first)) {
    runOnRows(sql, statement, seqs, first, ...values);
    return;
  }
  const bySeq = new Map(seqs.map((seq, index) => [seq, own[index] ?? null]));
  sql.withRowValues(bySeq, () => runOnRows(sql, statement, seqs, null, ...values));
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
