import type { Group } from "./command.ts";

export const millrace: Group = {
  description: "Say how long a job may wait. millrace runs the fewest workers that keep that promise.",
  examples: ["init", "start", "simulate --pattern spike --sla 30 --max 50"],
  commands: {
    init: () => import("./init.ts"),
    start: () => import("./start.ts"),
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
    compile: () => import("./compile.ts"),
  },
};
