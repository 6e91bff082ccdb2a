import process from "node:process";

const BAR_WIDTH = 24;

/** A bar on a terminal's standard error; elsewhere, a line for each tenth. */
export class Progress {
  #tenths = 0;

  update(fraction: number, note: string): void {
    const filled = Math.floor(fraction * BAR_WIDTH);
    const line = `[${"#".repeat(filled).padEnd(BAR_WIDTH, "-")}] ${Math.floor(fraction * 100)}% ${note}`;
    const tenths = Math.floor(fraction * 10);
    if (process.stderr.isTTY) process.stderr.write(`\r\x1b[2K${line.slice(0, (process.stderr.columns || 80) - 1)}`);
    else if (tenths > this.#tenths) process.stderr.write(`${line}\n`);
    this.#tenths = Math.max(this.#tenths, tenths);
  }

  close(): void {
    if (process.stderr.isTTY) process.stderr.write("\r\x1b[2K");
  }
}
