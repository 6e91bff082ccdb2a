import { execFileSync } from "node:child_process";
import { type Browser, chromium } from "playwright-core";

/** Chromium otherwise calls home as it starts. */
const OFFLINE_FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

/** Starts the Chromium on PATH, headless. Guard a test that calls it with `needs("chromium")`. */
export function launchBrowser(): Promise<Browser> {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  return chromium.launch({ executablePath, args: OFFLINE_FLAGS });
}
