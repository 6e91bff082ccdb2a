import process from "node:process";
import { defineConfig } from "millrace";
import { sendWaves } from "./traffic.ts";

export default defineConfig({
  handlers: "./jobs.ts",
  // So that the demo scales the same on a busy laptop. Its own maximums keep it small.
  limits: { enabled: false },
  queues: {
    calls: { sla: { targetSeconds: 5 }, workers: { min: 0, max: 30 } },
    numbers: { sla: { targetSeconds: 10 }, workers: { min: 0, max: 2 } },
  },
  listeners: [
    {
      on: "ManagerStarted",
      handle({ url }) {
        if (!url) return;
        const token = process.env.MILLRACE_TOKEN ? ' -H "authorization: Bearer $MILLRACE_TOKEN"' : "";
        const body = JSON.stringify({ name: "sleep", data: { seconds: 2 } });
        console.error(`
This is the demo: waves of jobs arrive, and workers come and go with them. Ctrl-C stops it.
  Watch:  ${url}
  Try:    curl ${url}/v1/queues/calls/jobs${token} -H 'content-type: application/json' -d '${body}'
`);
        sendWaves(url).catch((error: Error) => console.error(`the demo sends no more jobs: ${error.message}`));
      },
    },
  ],
});
