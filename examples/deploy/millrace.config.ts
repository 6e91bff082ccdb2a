import process from "node:process";
import { defineConfig } from "millrace";

// The store, the address and the full token come from MILLRACE_STORE, MILLRACE_HOST and MILLRACE_TOKEN.
const kedaToken = process.env.KEDA_TOKEN;

export default defineConfig({
  handlers: "./jobs.ts",
  server: { tokens: kedaToken ? [{ name: "keda", token: kedaToken, access: "read" }] : [] },
  // The default keeps a core for the rest of the machine. A container's CPU limit is all its own.
  limits: { reserveCpuCores: 0 },
  // Below the 90 s that the systemd unit and the pod allow for stopping.
  workers: { shutdownSeconds: 60 },
  queues: { default: { sla: { targetSeconds: 30 }, workers: { min: 0, max: 100 } } },
});
