import { oneLine } from "./safe-text.ts";

/** Lines up rows of cells. The columns listed in `numeric` are set to the right. */
export function columns(rows: string[][], numeric: readonly number[] = []): string {
  const cells = rows.map((row) => row.map((cell) => oneLine(cell)));
  const widths: number[] = [];
  for (const row of cells) {
    for (const [index, cell] of row.entries()) widths[index] = Math.max(widths[index] ?? 0, cell.length);
  }
  const pad = (cell: string, index: number) =>
    numeric.includes(index) ? cell.padStart(widths[index] ?? 0) : cell.padEnd(widths[index] ?? 0);
  return cells.map((row) => row.map(pad).join("  ").trimEnd()).join("\n");
}

/** Rows set in under a title, or nothing when there are none. */
export function section(title: string, rows: string[][]): string {
  return rows.length > 0 ? `${title}:\n${columns(rows).replace(/^/gm, "  ")}` : "";
}
