import type { Group } from "./command.ts";

export default {
  description: "List, show, retry, remove or cancel jobs.",
  examples: ["jobs list emails --state failed", 'jobs retry emails --error "ECONNREFUSED" --since 2h'],
  commands: {
    list: () => import("./jobs-list.ts"),
    show: () => import("./jobs-show.ts"),
    retry: () => import("./jobs-retry.ts"),
    remove: () => import("./jobs-remove.ts"),
    cancel: () => import("./jobs-cancel.ts"),
  },
  fallback: "list",
} satisfies Group;
