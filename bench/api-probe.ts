// Asks a manager for its queues at a steady pace. It is a process of its own, so a stalled manager cannot delay the question too.
import process from "node:process";
import { setTimeout } from "node:timers/promises";

const [url, gapMs] = process.argv.slice(2);

async function answerMs(): Promise<number> {
  const askedMs = performance.now();
  const response = await fetch(`${url}/v1/queues`);
  if (!response.ok) throw new Error(`the API answered ${response.status}`);
  await response.arrayBuffer();
  return performance.now() - askedMs;
}

process.on("disconnect", () => process.exit(0));
for (;;) {
  process.send?.(await answerMs());
  await setTimeout(Number(gapMs));
}
