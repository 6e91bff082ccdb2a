import type { Application } from "./application.ts";
import { addressFromParts, literal, type Setup, variable } from "./setup.ts";

/** From this version on, an application with no Redis settings of its own has hyphens in its prefix. */
const HYPHENS_SINCE = 13;

export function laravel(application: Application): Setup {
  const [first = "default", ...others] = application.variable("REDIS_QUEUE")?.split(",") ?? [];
  const queues: Setup["queues"] = [first, ...others];
  return {
    queues,
    connection: { url: urlOf(application), password: variable("REDIS_PASSWORD"), prefix: prefixOf(application) },
    command: ["php", "artisan", "queue:work", "redis", `--queue=${queues.join(",")}`, "--sleep=0.2", "--max-time=3600"],
    concurrency: 1,
    notes: notesOn(application),
  };
}

/** Laravel's Redis clients also write TLS as `tls://`, before the host or in the URL. */
function urlOf(application: Application): string {
  const url = application.variable("REDIS_URL") ?? "";
  const hostHasScheme = application.variable("REDIS_HOST")?.startsWith("tls://");
  const parts = addressFromParts({
    scheme: hostHasScheme || application.variable("REDIS_SCHEME") === "tls" ? "rediss" : "redis",
    host: hostHasScheme ? `${variable("REDIS_HOST")}?.replace("tls://", "")` : undefined,
    user: application.variable("REDIS_USERNAME") && `\${encodeURIComponent(${variable("REDIS_USERNAME")} ?? "")}@`,
  });
  const renamed = /^(tls|tcp):/.test(url) ? '?.replace(/^tls:/, "rediss:").replace(/^tcp:/, "redis:")' : "";
  return `${variable("REDIS_URL")}${renamed} ?? ${parts}`;
}

/** What config/database.php makes of REDIS_PREFIX and APP_NAME, in each form that Laravel has shipped. */
function prefixOf(application: Application): string | undefined {
  const settings = redisSettingsOf(application);
  const rule = settings === undefined ? frameworkRule(application) : /['"]prefix['"]\s*=>([^=]*)/.exec(settings)?.[1];
  if (rule === undefined) return undefined;
  const isVariable = rule.includes("REDIS_PREFIX");
  // An empty REDIS_PREFIX means no prefix, not the default one.
  if (isVariable && isInEnvFile("REDIS_PREFIX", application)) return variable("REDIS_PREFIX");
  const fallback = defaultPrefix(rule, application);
  const parts = [isVariable && variable("REDIS_PREFIX"), fallback && literal(fallback)].filter(Boolean);
  return parts.join(" ?? ") || undefined;
}

function isInEnvFile(name: string, application: Application): boolean {
  return new RegExp(`^\\s*${name}\\s*=`, "m").test(application.read(".env"));
}

function redisSettingsOf(application: Application): string | undefined {
  const code = application.read("config/database.php").replace(/^\s*(\/\/|#).*$/gm, "");
  return /['"]redis['"]\s*=>\s*\[(.*)/s.exec(code)?.[1];
}

/** The PHP that gives the prefix in an application with no Redis settings of its own. */
function frameworkRule(application: Application): string {
  const version = Number(/"laravel\/framework"\s*:\s*"\D*(\d+)/.exec(application.read("composer.json"))?.[1]);
  return `env('REDIS_PREFIX', Str::slug(env('APP_NAME', 'laravel')${version >= HYPHENS_SINCE ? ").'-database-'" : ", '_').'_database_'"})`;
}

/** The prefix when REDIS_PREFIX is not set. `rule` is PHP: a plain string, or a slug of APP_NAME and then an ending. */
function defaultPrefix(rule: string, application: Application): string | undefined {
  const slugged = /APP_NAME['"](?:,\s*['"]([^'"]*)['"])?\)(?:,\s*['"](.)['"])?\)\s*\.\s*['"]([^'"]*)['"]/.exec(rule);
  if (!slugged) return /^\s*(?:env\(\s*['"]REDIS_PREFIX['"]\s*,\s*)?['"]([^'"]*)['"]/.exec(rule)?.[1];
  const [, unnamed = "", separator = "-", ending] = slugged;
  // An empty APP_NAME means no name, not the default one.
  const name = application.variable("APP_NAME") ?? (isInEnvFile("APP_NAME", application) ? "" : unnamed);
  return slug(name, separator) + ending;
}

/** As Laravel's `Str::slug`, for names in Latin letters. */
function slug(name: string, separator: string): string {
  const plain = decomposed(name).replaceAll("@", " at ");
  return (plain.replace(/[^a-z0-9\s_-]/g, "").match(/[a-z0-9]+/g) ?? []).join(separator);
}

/** In lower case, with each accent apart from its letter. */
function decomposed(name: string): string {
  return name.normalize("NFKD").toLowerCase().replaceAll("ß", "ss");
}

/** Laravel spells such letters as ø and ж in ASCII, by tables of its own, where `slug` drops them. */
function hasLettersThatSlugDrops(name: string): boolean {
  return /(?![a-z])\p{L}/u.test(decomposed(name));
}

function notesOn(application: Application): string[] {
  if (!application.has("artisan")) return ["There is no artisan here. Move the config to the application's folder."];
  const connection = application.variable("QUEUE_CONNECTION");
  const notes = [];
  if (connection !== "redis") {
    notes.push("QUEUE_CONNECTION in .env is not redis, and only jobs that are sent to the redis connection are seen.");
  }
  if (application.variable("REDIS_HOST")?.startsWith("/")) {
    notes.push("REDIS_HOST is a socket, and millrace needs a host and a port. Set observe.url.");
  }
  if (hasLettersThatSlugDrops(application.variable("APP_NAME") ?? "") && !isInEnvFile("REDIS_PREFIX", application)) {
    notes.push(
      `APP_NAME has letters that Laravel respells, so check observe.prefix against: php artisan tinker --execute='echo config("database.redis.options.prefix");'`,
    );
  }
  if (application.read("composer.json").includes('"laravel/horizon"')) {
    notes.push("Take this queue out of config/horizon.php, or Horizon will run workers for it too.");
  }
  return notes;
}
