import type { Group } from "./command.ts";

export default {
  description: "Try the alert channels.",
  examples: ["alerts test"],
  commands: { test: () => import("./alerts-test.ts") },
} satisfies Group;
