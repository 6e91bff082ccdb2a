import type { DecimalMark } from "./options.ts";
import { type Cell, type Column, cellRefusal, quote } from "./table.ts";
import { type Unit, unitNamed } from "./units.ts";

const MAX_CELL_CHARACTERS = 64;
const AMOUNT = /^([-+−]?)([\d.,](?:[\d.,'’ ]*[\d.,])?)(e[-+]?\d+)? ?(\p{L}*)$/iu;
const CLOCK = /^(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)$/;
const PLAIN = /^\d+(\.\d+)?$/;
/** `1.234` and `1,234` are a little over one, or over a thousand. */
const EITHER_WAY = /^[1-9]\d{0,2}[.,]\d{3}$/;
const WELL_FORMED = {
  point: /^(\d*|[1-9]\d{0,2}([,'’ ]\d{3})+)(\.\d*)?$/,
  comma: /^(\d*|[1-9]\d{0,2}([.'’ ]\d{3})+)(,\d*)?$/,
};

export interface Amount {
  value: number;
  /** Set when the cell itself says, as in `250 ms` or `0:01:30`. */
  unit?: Unit | undefined;
}

function matchAmount(cell: string): RegExpExecArray | null {
  return cell.length > MAX_CELL_CHARACTERS ? null : AMOUNT.exec(cell.normalize("NFKC"));
}

/** Reads a number as people write it: with grouped thousands, an exponent, a unit, or as hours:minutes:seconds. */
export function readAmount(cell: Cell, mark: DecimalMark): Amount | undefined {
  if (typeof cell === "number") return Number.isFinite(cell) ? { value: cell } : undefined;
  if (mark === "point" && cell.length <= MAX_CELL_CHARACTERS && PLAIN.test(cell)) return { value: Number(cell) };
  const clock = CLOCK.exec(cell);
  if (clock) {
    return { value: Number(clock[1]) * 3600 + Number(clock[2]) * 60 + Number(clock[3]?.replace(",", ".")), unit: "s" };
  }
  const [, sign, digits = "", exponent = "", word = ""] = matchAmount(cell) ?? [];
  const unit = word ? unitNamed(word) : undefined;
  if (!/\d/.test(digits) || !WELL_FORMED[mark].test(digits) || (word && !unit)) return undefined;
  const bare = mark === "point" ? digits.replace(/[^\d.]/g, "") : digits.replace(/[^\d,]/g, "").replace(",", ".");
  const size = Number(bare + exponent);
  return Number.isFinite(size) ? { value: sign && sign !== "+" ? -size : size, unit } : undefined;
}

/** The decimal mark that a cell proves, `either` when it has a mark that proves nothing. */
function markShownBy(cell: Cell): DecimalMark | "either" | undefined {
  if (typeof cell === "number") return undefined;
  const match = PLAIN.test(cell) ? [cell, "", cell] : matchAmount(cell);
  const digits = match?.[2] ?? "";
  if (EITHER_WAY.test(digits) && !match?.[3]) return "either";
  const [point, comma] = [WELL_FORMED.point.test(digits), WELL_FORMED.comma.test(digits)];
  if (point === comma) return undefined;
  return point ? "point" : "comma";
}

/** Settles the file's decimal mark from all of its numbers, and refuses when they disagree or could mean two things. */
export function findDecimalMark(columns: Column[], usualMark: DecimalMark): DecimalMark {
  let proof: { mark: DecimalMark; column: Column; row: number } | undefined;
  let doubt: { column: Column; row: number } | undefined;
  for (const column of columns) {
    for (const [row, cell] of column.cells.entries()) {
      const mark = markShownBy(cell);
      if (mark === undefined) continue;
      if (mark === "either") {
        if (String(cell).includes(",") !== (usualMark === "comma")) doubt ??= { column, row };
      } else if (proof && proof.mark !== mark) {
        const other = `${quote(proof.column.cells[proof.row] ?? "")} on ${proof.column.place(proof.row)}`;
        throw cellRefusal(column, row, `needs a decimal ${mark}, but ${other} needs a decimal ${proof.mark}; use one`);
      } else proof ??= { mark, column, row };
    }
  }
  if (proof) return proof.mark;
  if (!doubt) return usualMark;
  const cause = "could hold decimals or thousands; name the decimal mark with --decimal point or --decimal comma";
  throw cellRefusal(doubt.column, doubt.row, cause);
}
