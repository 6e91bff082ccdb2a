// Runs one case in a process of its own, so that no side inherits another's heap or compiled code.
import process from "node:process";

const CASES = {
  drain: async () => (await import("./cases/drain.ts")).drain,
  embedded: async () => (await import("./cases/embedded.ts")).embedded,
  wholePath: async () => (await import("./cases/whole-path.ts")).wholePath,
  fairness: async () => (await import("./cases/keys.ts")).fairness,
  keyCosts: async () => (await import("./cases/keys.ts")).keyCosts,
  workerCost: async () => (await import("./cases/worker-cost.ts")).workerCost,
  latency: async () => (await import("./cases/latency.ts")).latency,
  postgresDrain: async () => (await import("./cases/postgres.ts")).postgresDrain,
  postgresLatency: async () => (await import("./cases/postgres.ts")).postgresLatency,
  cpu: async () => (await import("./cases/cpu.ts")).cpu,
  backlog: async () => (await import("./cases/size.ts")).backlog,
  idle: async () => (await import("./cases/size.ts")).idle,
  soak: async () => (await import("./cases/size.ts")).soak,
  leader: async () => (await import("./cases/leader.ts")).leader,
};

export type CaseName = keyof typeof CASES;
export type OptionsOf<Name extends CaseName> = Parameters<Awaited<ReturnType<(typeof CASES)[Name]>>>[0];

const [name, options = "{}"] = process.argv.slice(2);
const load = Object.entries(CASES).find(([key]) => key === name)?.[1];
if (!load) throw new Error(`there is no case ${name}`);
console.log(JSON.stringify(await (await load())(JSON.parse(options))));
process.exit(0);
