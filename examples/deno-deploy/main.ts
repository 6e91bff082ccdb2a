import process from "node:process";
import { createControlPlane } from "millrace/control-plane";

declare const Deno: { serve(options: { hostname?: string; port: number }, handler: typeof app.fetch): unknown };

const setting = (name: string) => process.env[name]?.trim() || undefined;

for (const name of ["MILLRACE_STORE", "MILLRACE_TOKEN"]) {
  if (setting(name)) continue;
  console.error(`${name} is not set; the control plane needs MILLRACE_STORE (redis://…) and MILLRACE_TOKEN`);
  process.exit(2);
}

const app = createControlPlane({
  store: setting("MILLRACE_STORE"),
  token: setting("MILLRACE_TOKEN"),
  webhookSecret: setting("MILLRACE_WEBHOOK_SECRET"),
});

const port = Number(setting("MILLRACE_PORT") ?? setting("PORT") ?? 8000);
Deno.serve({ hostname: setting("MILLRACE_HOST") ?? "0.0.0.0", port }, app.fetch);
