import { chooseColumns, splitName } from "./columns.ts";
import type { TraceOptions } from "./options.ts";
import { type Cell, type Column, ROLES, refusal, type Table } from "./table.ts";

const MAX_KEY_DEPTH = 4;
const FILLER = /^\s*($|#|\/\/|```)/;

type Visit = (record: unknown, position: number) => void;

/** Whether the first line that says anything opens a JSON object, or an array of them. */
export function looksLikeJson(text: string): boolean {
  const lines = text.slice(0, 65_536).split("\n");
  return /^\s*(\{|\[\s*[{\]])/.test(lines.filter((line) => !FILLER.test(line)).join(""));
}

/** Reads JSON Lines, or one array of objects. The first record's keys are the columns; `a.b` names a nested one. */
export function readJson(text: string, options: TraceOptions): Table {
  const isArray = /^\s*\[/.test(text);
  const word = isArray ? "record" : "line";
  const positions: number[] = [];
  const columns: Table["columns"] = {};
  const picks: { path: string[]; column: Column }[] = [];

  const pickColumns = (record: object, position: number) => {
    const paths = leafPaths(record, 1);
    const names = paths.map((path) => path.join("."));
    const layout = chooseColumns(names, `${word} ${position}`, options);
    for (const role of ROLES) {
      const path = paths[layout[role] ?? -1];
      if (!path) continue;
      const name = path.join(".");
      const column = {
        name,
        unit: splitName(name).unit,
        cells: [],
        place: (row: number) => `${word} ${positions[row]}`,
      };
      columns[role] = column;
      picks.push({ path, column });
    }
  };

  (isArray ? forEachItem : forEachLine)(text, (record, position) => {
    if (!isRecord(record)) throw refusal(`${word} ${position}: a job must be a JSON object`);
    if (positions.length === 0) pickColumns(record, position);
    for (const { path, column } of picks) column.cells.push(cellAt(record, path));
    positions.push(position);
  });
  return { columns, usualMark: "point" };
}

function forEachLine(text: string, visit: Visit): void {
  for (const [index, line] of text.split("\n").entries()) {
    if (!FILLER.test(line)) visit(parseJson(line, `line ${index + 1}: not one whole JSON object`), index + 1);
  }
}

function forEachItem(text: string, visit: Visit): void {
  const items = parseJson(text, "not a valid JSON array");
  if (Array.isArray(items)) for (const [index, item] of items.entries()) visit(item, index + 1);
}

function parseJson(text: string, complaint: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw refusal(`${complaint} (${error instanceof Error ? error.message.slice(0, 120) : error})`);
  }
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function leafPaths(record: object, depth: number): string[][] {
  return Object.entries(record).flatMap(([key, value]) =>
    isRecord(value) && depth < MAX_KEY_DEPTH ? leafPaths(value, depth + 1).map((path) => [key, ...path]) : [[key]],
  );
}

function cellAt(record: unknown, path: string[]): Cell {
  let value = record;
  for (const key of path) value = isRecord(value) && Object.hasOwn(value, key) ? value[key] : undefined;
  if (typeof value === "number") return value;
  if (value === undefined || value === null) return "";
  return typeof value === "object" ? "{…}" : String(value).trim();
}
