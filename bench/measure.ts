import { fork } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { quantile, rssMb } from "./support.ts";

const API_PROBE = fileURLToPath(new URL("./api-probe.ts", import.meta.url));
const API_GAP_MS = 50;
const MEMORY_GAP_MS = 50;

/**
 * Times `work`, which finishes so many jobs, and notes this process's peak resident size meanwhile.
 * Given a manager's address, it also gives the p99 of that API's answers.
 */
export async function measure(jobs: number, work: () => Promise<unknown>, apiUrl?: string) {
  const answersMs: number[] = [];
  const probe = apiUrl === undefined ? undefined : fork(API_PROBE, [apiUrl, `${API_GAP_MS}`]);
  if (probe) {
    // The first answer includes making the connection, and comes before the work begins.
    await once(probe, "message");
    probe.on("message", (ms) => answersMs.push(Number(ms)));
  }
  let peakMb = rssMb();
  const noteMemory = () => {
    peakMb = Math.max(peakMb, rssMb());
  };
  const sampler = setInterval(noteMemory, MEMORY_GAP_MS);
  const beganMs = performance.now();
  await work();
  const rate = (jobs * 1000) / (performance.now() - beganMs);
  clearInterval(sampler);
  noteMemory();
  if (!probe) return { rate, peakMb };
  if (probe.exitCode !== null) throw new Error("the API stopped answering");
  // An answer that the work held up to its end counts too.
  await once(probe, "message");
  probe.disconnect();
  return { rate, peakMb, apiP99: quantile(answersMs, 0.99) };
}
