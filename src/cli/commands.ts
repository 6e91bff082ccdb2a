import { fromCitty, type Group } from "./command.ts";

const START_EXAMPLES = ["start", "start --config millrace.config.ts --port 7461 -v", "start --dry-run"];

export const millrace: Group = {
  description: "Say how long a job may wait. millrace runs the fewest workers that keep that promise.",
  examples: ["init", "start", "simulate --pattern spike --sla 30 --max 50"],
  commands: {
    init: () => import("./init.ts"),
    start: async () => ({ default: await fromCitty((await import("./start.ts")).default, START_EXAMPLES) }),
  },
};
