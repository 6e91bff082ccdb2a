import { isDate, readDates } from "./dates.ts";
import { type Amount, readAmount } from "./numbers.ts";
import type { DecimalMark, TraceOptions } from "./options.ts";
import { type Column, cellRefusal } from "./table.ts";
import { epochUnit, toSeconds } from "./units.ts";

const HALF_A_DAY_SECONDS = 43_200;

function amountAt(column: Column, row: number, mark: DecimalMark, expected: string): Amount {
  const amount = readAmount(column.cells[row] ?? "", mark);
  if (amount) return amount;
  const markHint = readAmount(column.cells[row] ?? "", mark === "point" ? "comma" : "point");
  throw cellRefusal(column, row, `is not ${expected}${markHint ? ` with a decimal ${mark}; see --decimal` : ""}`);
}

/** Reads a column of moments as seconds: offsets, epoch times in any unit, times of day, or date-times. */
export function readMoments(column: Column, mark: DecimalMark, options: TraceOptions): Float64Array {
  if (isDate(column.cells[0] ?? "")) return readDates(column, options.dateOrder);
  const expected = "a number, or a date and time such as 2025-01-31T09:30:00Z";
  const first = amountAt(column, 0, mark, expected);
  const likelyUnit = epochUnit(first.value);
  const unit = options.timeUnit ?? column.unit ?? likelyUnit;
  if (!options.timeUnit && epochUnit(toSeconds(first.value, first.unit ?? unit)) !== "s") {
    throw cellRefusal(column, 0, `is too large for a time in ${unit}; name its unit, as in --time-unit ${likelyUnit}`);
  }
  const seconds = new Float64Array(column.cells.length);
  for (let row = 0; row < seconds.length; row++) {
    const amount = amountAt(column, row, mark, row === 0 ? expected : "a number");
    seconds[row] = toSeconds(amount.value, amount.unit ?? unit);
  }
  if (String(column.cells[0]).includes(":")) refuseMidnight(column, seconds);
  return seconds;
}

/** Rows may come in any order, so 23:59:59 followed by 00:00:01 is two seconds later, or nearly a day earlier. */
function refuseMidnight(column: Column, seconds: Float64Array): void {
  const row = seconds.findIndex((value, index) => (seconds[index - 1] ?? value) - value > HALF_A_DAY_SECONDS);
  if (row !== -1) throw cellRefusal(column, row, "could be on the day of the row above, or the next; add the dates");
}

/** Reads a column of durations as seconds. */
export function readDurations(column: Column, mark: DecimalMark, options: TraceOptions): Float64Array {
  const unit = options.durationUnit ?? column.unit ?? "s";
  const seconds = new Float64Array(column.cells.length);
  for (let row = 0; row < seconds.length; row++) {
    const amount = amountAt(column, row, mark, "a number");
    if (amount.value < 0) throw cellRefusal(column, row, "is negative");
    seconds[row] = Math.abs(toSeconds(amount.value, amount.unit ?? unit));
  }
  return seconds;
}
