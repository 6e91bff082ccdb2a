import { fromCitty, type Group } from "./command.ts";

const START_EXAMPLES = ["start", "start --config millrace.config.ts --port 7461 -v", "start --dry-run"];

export const millrace: Group = {
  description: "Say how long a job may wait. millrace runs the fewest workers that keep that promise.",
  examples: ["init", "start", "simulate --pattern spike --sla 30 --max 50"],
  commands: {
    init: () => import("./init.ts"),
    start: async () => ({ default: await fromCitty((await import("./start.ts")).default, START_EXAMPLES) }),
    enqueue: () => import("./enqueue.ts"),
    status: () => import("./status.ts"),
    debug: () => import("./debug.ts"),
    jobs: () => import("./jobs.ts"),
    pause: () => import("./pause.ts"),
    resume: () => import("./resume.ts"),
    override: () => import("./override.ts"),
    reset: () => import("./reset.ts"),
    settings: () => import("./settings.ts"),
    events: () => import("./events.ts"),
    alerts: () => import("./alerts.ts"),
    simulate: () => import("./simulate.ts"),
    replay: () => import("./replay.ts"),
    export: () => import("./export.ts"),
    cluster: () => import("./cluster.ts"),
    restart: () => import("./restart.ts"),
    backup: () => import("./backup.ts"),
  },
};
