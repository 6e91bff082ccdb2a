import type { Application } from "./application.ts";
import { literal, type Setup, variable } from "./setup.ts";

const DEFAULT_CONCURRENCY = 5;

export function sidekiq(application: Application): Setup {
  const settings = application.read("config/sidekiq.yml").replace(/\s#.*|^#.*/gm, "");
  const { concurrency, doubt } = concurrencyIn(settings);
  const [first, ...others] = queuesIn(settings);
  const isRails = application.has("config/application.rb");
  const [code] = isRails ? [] : application.find(/\.rb$/, /\bSidekiq(::(Job|Worker)|\.configure_server)\b/);
  // REDIS_PROVIDER holds the name of the variable that holds the address.
  const provider = application.variable("REDIS_PROVIDER") ?? "";
  const urlVariable = /^[A-Z][A-Z0-9_]*$/.test(provider) ? provider : "REDIS_URL";
  const notes: string[] = [];
  if (!isRails && !code)
    notes.push("No Rails application or Sidekiq job was found. Add -r and its file to the command.");
  if (doubt) notes.push(doubt);
  return {
    queues: [first ?? "default", ...others],
    connection: { url: `${variable(urlVariable)} ?? ${literal("redis://127.0.0.1:6379/0")}` },
    command: [
      ...(application.has("Gemfile") ? ["bundle", "exec", "sidekiq"] : ["sidekiq"]),
      ...(code ? ["-r", `./${code.path}`] : []),
      // Sidekiq reads its queues, with their weights, from config/sidekiq.yml by itself.
      ...(first ? [] : ["-q", "default"]),
      ...["-c", String(concurrency)],
    ],
    concurrency,
    notes,
  };
}

/** The top-level number. One that ERB computes, or that an environment has for itself, is unknown here, and `-c` overrides it. */
function concurrencyIn(settings: string): { concurrency: number; doubt?: string } {
  const plain = Number(/^:?concurrency:\s*(['"]?)(\d{1,4})\1\s*$/m.exec(settings)?.[2]);
  const concurrency = plain || DEFAULT_CONCURRENCY;
  const mentions = settings.match(/^\s*:?concurrency:/gm)?.length ?? 0;
  if (mentions <= (plain ? 1 : 0)) return { concurrency };
  const doubt = `The concurrency in config/sidekiq.yml is not one plain number, so ${concurrency} was taken. Check -c and workers.concurrency.`;
  return { concurrency, doubt };
}

/**
 * The names in the top-level `queues`: a list of names or of `[name, weight]`, in either of YAML's styles. The file is ERB,
 * which a YAML parser would refuse.
 */
function queuesIn(settings: string): string[] {
  const list = /^:?queues:(.*(?:\r?\n(?:[ \t-].*)?)*)/m.exec(settings)?.[1] ?? "";
  const items = list.replace(/<%.*?%>/gs, "").split(/[\s,[\]]+/);
  const names = items.map((item) => item.replace(/^['":]|['"]$/g, "")).filter((item) => !/^(-|\d*)$/.test(item));
  return [...new Set(names)];
}
