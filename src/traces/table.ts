import { MillraceError } from "../model/errors.ts";
import type { DecimalMark } from "./options.ts";
import type { Unit } from "./units.ts";

export type Cell = string | number;

export interface Column {
  name: string;
  /** What the header, or a row of units below it, says. */
  unit: Unit | undefined;
  cells: Cell[];
  /** Where a row stands in the file, such as `line 7`. */
  place(row: number): string;
}

/** The columns that a trace needs, cut out of a file of any format. */
export interface Table {
  columns: Partial<Record<Role, Column>>;
  /** The decimal mark that this kind of file tends to use, which settles `1.234` when no other number does. */
  usualMark: DecimalMark;
}

export const ROLES = ["arrival", "duration", "start", "end"] as const;
export type Role = (typeof ROLES)[number];

export function refusal(message: string): MillraceError {
  return new MillraceError("invalid", message);
}

/** A short, quoted form of the file's own text, fit for a message. */
export function quote(text: Cell): string {
  const whole = String(text);
  return JSON.stringify(whole.length > 40 ? `${whole.slice(0, 40)}…` : whole);
}

export function cellRefusal(column: Column, row: number, cause: string): MillraceError {
  const cell = column.cells[row] ?? "";
  const what = cell === "" ? "is empty; fill it in or remove the row" : `${quote(cell)} ${cause}`;
  return refusal(`${column.place(row)}: ${column.name} ${what}`);
}
