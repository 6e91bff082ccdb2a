import { createServer } from "node:http";
import { listen } from "./listen.ts";

export const CALLS_A_SECOND = 10;

/** An API that answers 429 to a call beyond its limit in any second, and to every call while `isBusy` says so. */
export async function startCrm(isBusy: () => boolean = () => false) {
  const calls: { atMs: number; status: number }[] = [];
  const server = createServer((request, response) => {
    const atMs = performance.now();
    const oldest = calls.at(-CALLS_A_SECOND);
    const status = isBusy() || (oldest && atMs - oldest.atMs < 1000) ? 429 : 204;
    calls.push({ atMs, status });
    request.resume();
    response.writeHead(status, status === 429 ? { "retry-after": "1" } : {}).end();
  });
  return { ...(await listen(server, "http")), calls };
}
