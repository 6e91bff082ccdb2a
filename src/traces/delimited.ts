import { Buffer } from "node:buffer";
import { CsvError, parse } from "csv-parse/sync";
import { chooseColumns, splitName } from "./columns.ts";
import { findHeader, type Header, squeeze } from "./header.ts";
import type { TraceOptions } from "./options.ts";
import { type Column, ROLES, refusal, type Table } from "./table.ts";
import { unitNamed } from "./units.ts";

/** A rule under a header, a code fence, or the count that psql prints last. */
const DECORATION = /^([-+=:| ]*|```\w*|\(\d+ rows?\))$/;
const TOTAL = /^(grand )?totals?:?$/i;

/** Reads CSV, TSV and their kin. Lines end in `\n`. */
export function readDelimited(text: string, options: TraceOptions): Table {
  const header = findHeader(text, options);
  const layout = chooseColumns(header.names, `line ${header.line}`, options);
  const lines: number[] = [];
  const columns: Table["columns"] = {};
  const picks: { index: number; column: Column }[] = [];
  for (const role of ROLES) {
    const index = layout[role];
    if (index === undefined) continue;
    const name = header.names[index] || `column ${index + 1}`;
    const column = { name, unit: splitName(name).unit, cells: [], place: (row: number) => `line ${lines[row]}` };
    columns[role] = column;
    picks.push({ index, column });
  }

  let last: string[] = [];
  forEachRecord(text, header, (cells, line) => {
    if (!picks.some(({ index }) => /^\d/.test(cells[index] ?? ""))) {
      if (isFiller(cells, header)) return;
      if (lines.length === 0 && takeUnits(cells, picks)) return;
    }
    if (cells.length > header.names.length && cells.slice(header.names.length).some(Boolean)) {
      throw refusal(
        `line ${line}: ${cells.length} values under ${header.names.length} columns; ` +
          `put quotes around a value that holds ${JSON.stringify(header.separator)}`,
      );
    }
    for (const { index, column } of picks) column.cells.push(cells[index] ?? "");
    lines.push(line);
    last = cells;
  });

  if (TOTAL.test(last.find(Boolean) ?? "")) {
    for (const { column } of picks) column.cells.pop();
    options.onNote?.(`line ${lines.pop()} is a total, and was left out`);
  }
  // A spreadsheet separates with semicolons where the comma is its decimal mark.
  return { columns, usualMark: header.separator === ";" ? "comma" : "point" };
}

function isFiller(cells: string[], header: Header): boolean {
  if (cells[0]?.startsWith("#") && !/^#[A-Z/0]+[!?]?$/.test(cells[0])) return true;
  return cells.every((cell) => DECORATION.test(cell)) || header.names.every((name, index) => name === cells[index]);
}

function takeUnits(cells: string[], picks: { index: number; column: Column }[]): boolean {
  const words = picks.map(({ index }) => cells[index] ?? "");
  if (!words.some(Boolean) || !words.every((word) => word === "" || unitNamed(word))) return false;
  for (const { index, column } of picks) column.unit = unitNamed(cells[index] ?? "") ?? column.unit;
  return true;
}

type Visit = (cells: string[], line: number) => void;

function forEachRecord(text: string, header: Header, visit: Visit): void {
  let offset = 0;
  for (let line = 1; line < header.firstRowLine; line++) offset = text.indexOf("\n", offset) + 1 || text.length;
  const body = header.separator === " " ? squeeze(text.slice(offset)) : text.slice(offset);
  if (body.includes('"')) forEachQuotedRecord(Buffer.from(body), header, visit);
  else {
    // Without quotes a line is a record, and splitting it is several times as fast as parsing it.
    let line = header.firstRowLine;
    for (const row of body.split("\n")) visit(row.split(header.separator).map(trim), line++);
  }
}

function trim(cell: string): string {
  return cell.trim();
}

function forEachQuotedRecord(body: Buffer, header: Header, visit: Visit): void {
  const dialect = { delimiter: header.separator, record_delimiter: "\n", trim: true, relax_column_count: true };
  let next = { line: header.firstRowLine, byte: 0 };
  try {
    parse(body, {
      ...dialect,
      relax_quotes: true,
      on_record(cells, { lines, bytes }) {
        const lastLine = header.firstRowLine + lines - 1;
        // A stray quote would swallow every row up to the next one, so a record of several lines must be strictly right.
        if (lastLine > next.line) parse(body.subarray(next.byte, bytes), dialect);
        visit(cells, next.line);
        next = { line: lastLine + 1, byte: bytes };
        return null;
      },
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw refusal(`line ${next.line}: a quote opens here and is not closed where its value ends`);
  }
}
