// The CLI, on a time of day that its parent sets: FAULT_SKEW_SECONDS at first, then each line of standard input.
import process from "node:process";
import { createInterface } from "node:readline";

let skewMs = Number(process.env.FAULT_SKEW_SECONDS ?? 0) * 1000;
const now = (
  (trueNow) => () =>
    trueNow() + skewMs
)(Date.now);

globalThis.Date = new Proxy(Date, {
  construct: (target, args, newTarget) => Reflect.construct(target, args.length > 0 ? args : [now()], newTarget),
  get: (target, key) => (key === "now" ? now : Reflect.get(target, key)),
});

createInterface({ input: process.stdin })
  .on("line", (line) => {
    skewMs = Number(line) * 1000;
    process.stderr.write(`skew ${line}\n`);
  })
  // The test has died, and a spinning thread must not outlive it.
  .on("close", () => process.kill(process.pid, "SIGKILL"));

await import("../../../src/cli/main.ts");
