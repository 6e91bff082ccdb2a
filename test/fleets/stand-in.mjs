// A worker with no queue, which a test steers through files in its folder. `PID.job` is its running job, `PID.exit` makes it exit
// with that code, and `PID.print` is printed. While `broken` exists it cannot start. It notes what happens to it in `PID.log`.
import { appendFileSync, existsSync, readFileSync, rmSync, writeSync } from "node:fs";
import { createServer } from "node:net";
import process from "node:process";

const file = (kind) => `${process.pid}.${kind}`;
const note = (text) => appendFileSync(file("log"), `${text}\n`);

let isStopping = false;
process[process.env.LISTENS ?? "on"]("SIGTERM", () => {
  note("TERM");
  isStopping = true;
});

note(JSON.stringify({ args: process.argv.slice(2), shop: process.env.SHOP }));
if (existsSync("broken")) {
  writeSync(2, `Error: ${readFileSync("broken", "utf8")}\n    at boot (app.js:1)\n`);
  process.exit(3);
}

createServer().listen(0, "127.0.0.1");

setInterval(() => {
  if (existsSync(file("print"))) {
    const text = readFileSync(file("print"));
    rmSync(file("print"));
    writeSync(1, text);
    note("printed");
  }
  if (existsSync(file("exit"))) process.exit(Number(readFileSync(file("exit"), "utf8")));
  // The test's folder goes when the test does, however that ends.
  if (!existsSync(file("log")) || (isStopping && !existsSync(file("job")))) process.exit(0);
}, 20);
