// Gives many rows each their own values. A statement for each row would spend a third of its time on starting and ending, so
// rows that set the same columns share one.

import type { SQLInputValue } from "node:sqlite";
import type { Sql } from "./sql.ts";

export const ROWS_PER_STATEMENT = 32;

export interface RowUpdate {
  /** How many values a row has: one for each column, and then its id. */
  width: number;
  one: string;
  many: string;
}

export function rowUpdate(table: string, columns: readonly string[]): RowUpdate {
  const width = columns.length + 1;
  const update = (sets: string[]) => `UPDATE OR FAIL ${table} SET ${sets.join(", ")}`;
  const rows = Array(ROWS_PER_STATEMENT).fill(`(${Array(width).fill("?").join(", ")})`);
  return {
    width,
    one: `${update(columns.map((column) => `${column} = ?`))} WHERE id = ?`,
    many: `${update(columns.map((column, index) => `${column} = column${index + 1}`))}
      FROM (VALUES ${rows.join(", ")}) WHERE id = column${width}`,
  };
}

/** Rows are written in no order, and some only by `flush`. Until then, no row may be read or added a second time. */
export function createRowUpdates(sql: Sql) {
  const pending = new Map<RowUpdate, SQLInputValue[]>();
  return {
    add(update: RowUpdate, row: readonly SQLInputValue[]): void {
      let values = pending.get(update);
      if (!values) {
        values = [];
        pending.set(update, values);
      }
      for (const value of row) values.push(value);
      if (values.length === ROWS_PER_STATEMENT * update.width) sql.run(update.many, ...values.splice(0));
    },
    flush(): void {
      for (const [{ one, width }, values] of pending) {
        for (let at = 0; at < values.length; at += width) sql.run(one, ...values.slice(at, at + width));
      }
      pending.clear();
    },
  };
}

export type RowUpdates = ReturnType<typeof createRowUpdates>;
