/**
 * Writes what an error carries as text: its own stack, a `key: value` line for each field, and a `Caused by:` block for
 * each error behind it. Every part has its own share of the room, so a huge one cannot push the others out.
 */

/** For the fields and causes together. The error's own stack gets whatever they leave. */
const DETAIL_CHARACTERS = 5000;
const VALUE_CHARACTERS = 400;
const MAX_FIELDS = 40;
const MAX_FIELD_DEPTH = 3;
const MAX_ERRORS_READ = 1000;
/** Of a long chain, this many are shown from each end: the last one is usually the one that explains it. */
const ERRORS_AT_EACH_END = 6;
const FRAMES_OF_A_CAUSE = 3;

/** These are read first, and even where they are inherited or not enumerable. */
const FIRST_KEYS = ["code", "cause", "errors", "error", "suppressed", "status"];
const FRAME = /^\s+at /;

const SECRET_WORD = "passw(?:or)?d|passphrase|pwd|secret|token|credential|signature|(?:api|access|private)[-_]?key";
const SECRET_KEY = new RegExp(`${SECRET_WORD}|authoriz|cookie|session|jwt|bearer|^(?:auth|pass|pin|otp)$`, "i");
/** Libraries attach what they sent and how they connected. Any of it may be secret, so only `TARGET_KEY` is kept. */
const SENT_KEY =
  /^(?:req|request|config|options|opts|command|cmd|env|params|parameters|socket|agent|client|connection)$|headers?$|args$/i;
const TARGET_KEY = /^(?:method|url|baseURL|host|hostname|port|name)$/;
const SECRETS_IN_TEXT: [RegExp, string][] = [
  [/(:\/\/)(?:[^\s/:@]{0,200}:(?!\d{1,5}\/)\S{0,500}|[^\s/]{1,500})@(?=[\w[])/g, "$1***@"],
  [/\b((?:authorization|cookie|x-api-key|password): *)[^\r\n]+/gi, "$1***"],
  [/\b(Bearer|Basic) (?![a-z]+\b(?![-.=]))[\w.~+/=-]{8,}/g, "$1 ***"],
  [new RegExp(`((?:${SECRET_WORD}|[?&](?:key|sig|auth))\\w{0,20}=)[^\\s&;]+`, "gi"), "$1***"],
  [
    new RegExp(`((?:${SECRET_WORD}|authorization|cookie)\\w{0,20}["']: *)(["']).*?(?:(?<!\\\\)\\2|$)`, "gim"),
    "$1$2***$2",
  ],
  // Webhook addresses hold their secret as a long part of the path, in mixed case.
  [/(https?:\/\/\S{1,200}?\/)(?=[\w:-]{0,99}[a-z])(?=[\w:-]{0,99}[A-Z])(?=[\w:-]{0,99}\d)[\w:-]{24,}/g, "$1***"],
];

/** Empty when the value has neither a stack nor anything else to tell. */
export function traceOf(thrown: object, maxCharacters: number): string {
  const errors = new Set([thrown]);
  // Reading an error's fields adds the errors among them to the set, which this loop then reaches too.
  const blocks: { error: object; fields: string[] }[] = [];
  for (const error of errors) blocks.push({ error, fields: fieldLines(error, errors) });
  const leftOut = blocks.splice(ERRORS_AT_EACH_END, Math.max(0, blocks.length - 2 * ERRORS_AT_EACH_END)).length;
  const share = Math.floor(DETAIL_CHARACTERS / blocks.length);

  const stack = textAt(thrown, "stack");
  const name = nameOf(thrown);
  const details = blocks.map(({ error, fields }, index) => {
    if (error === thrown) return fit([...(name && !stack.startsWith(name) ? [`name: ${name}`] : []), ...fields], share);
    const gap = leftOut > 0 && index === ERRORS_AT_EACH_END ? `… and ${leftOut} more errors\n` : "";
    const title = `Caused by: ${nameOf(error)}: ${shown(textAt(error, "message"), share / 2)}`;
    const frames = textAt(error, "stack").slice(-maxCharacters).split("\n");
    return (
      gap + fit([title, ...fields, ...frames.filter((line) => FRAME.test(line)).slice(0, FRAMES_OF_A_CAUSE)], share)
    );
  });
  const detail = details.filter(Boolean).join("\n");
  return [ownStack(stack, textAt(thrown, "message"), maxCharacters - detail.length - 2), detail]
    .filter(Boolean)
    .join("\n");
}

/** A stack opens with the message, which is stored anyway, so a long message is cut before any frame is. */
function ownStack(stack: string, message: string, room: number): string {
  const text = stack.length > room ? stack.replace(message, () => shown(message, room / 2)) : stack;
  return shown(text, room);
}

function fieldLines(error: object, errors: Set<object>): string[] {
  const lines: string[] = [];
  const visited = new Set([error]);
  const visit = (owner: object, path: string[], wasSent: boolean) => {
    for (const key of keysOf(owner)) {
      const value = read(owner, key);
      if (value === undefined || typeof value === "function" || key.startsWith("_")) continue;
      if (owner === error && ["name", "message", "stack"].includes(key)) continue;
      if (wasSent && !TARGET_KEY.test(key)) continue;
      const isSent = wasSent || SENT_KEY.test(key);
      if (isError(value)) {
        if (errors.size < MAX_ERRORS_READ) errors.add(value);
      } else if (SECRET_KEY.test(key)) add([...path, key], "***");
      else if (!isContainer(value)) add([...path, key], isSent && !wasSent ? "***" : textOf(value));
      else if (path.length + 1 < MAX_FIELD_DEPTH && visited.size < MAX_FIELDS && !visited.has(value)) {
        visited.add(value);
        inner.push([value, [...path, key], isSent]);
      }
    }
  };
  const add = (path: string[], text: string) => {
    if (lines.length < MAX_FIELDS) lines.push(`${shown(path.join("."), 100)}: ${shown(text, VALUE_CHARACTERS)}`);
  };
  // Level by level, so that one large field cannot crowd out the fields beside it.
  const inner: Parameters<typeof visit>[] = [[error, [], false]];
  for (const each of inner) visit(...each);
  return lines.map((line) => line.replace(/\s*[\r\n]\s*/g, " "));
}

function keysOf(owner: object): Iterable<string> {
  return orElse([], () => {
    if (Array.isArray(owner)) return Object.keys(owner.slice(0, MAX_ERRORS_READ));
    return new Set([...FIRST_KEYS, ...Object.keys(owner).slice(0, 2 * MAX_FIELDS)]);
  });
}

/** Errors that come from another realm are not instances of our `Error`. */
function isError(value: unknown): value is object {
  return orElse(false, () => value instanceof Error || Object.prototype.toString.call(value) === "[object Error]");
}

function isContainer(value: unknown): value is object {
  if (typeof value !== "object" || value === null) return false;
  return orElse(false, () => !(value instanceof Date || value instanceof URL || ArrayBuffer.isView(value)));
}

function textOf(value: unknown): string {
  return orElse("(unreadable)", () => {
    if (ArrayBuffer.isView(value)) return `(${value.byteLength} bytes)`;
    return value instanceof Date ? value.toISOString() : String(value);
  });
}

/** A subclass that sets no name of its own is known by its class. */
function nameOf(error: object): string {
  const name = textAt(error, "name");
  return shown(name === "Error" ? orElse(name, () => String(error.constructor.name || name)) : name, 100);
}

function read(owner: object, key: string): unknown {
  return orElse(undefined, () => Reflect.get(owner, key));
}

function textAt(owner: object, key: string): string {
  const value = read(owner, key);
  return typeof value === "string" ? value : "";
}

/** Getters and proxies may throw at any touch. */
function orElse<T>(fallback: T, attempt: () => T): T {
  try {
    return attempt();
  } catch {
    return fallback;
  }
}

/** Secrets are masked before the cut, which could otherwise leave half of one that no pattern finds. */
function shown(text: string, maxCharacters: number): string {
  let masked = text.slice(0, maxCharacters + 1000);
  for (const [pattern, mask] of SECRETS_IN_TEXT) masked = masked.replace(pattern, mask);
  const isCut = masked.length > maxCharacters || text.length > maxCharacters + 1000;
  return isCut ? `${masked.slice(0, maxCharacters).toWellFormed()}…` : masked;
}

/** The lines that fit in `room`. One that is too long is skipped, so that shorter ones after it still get in. */
function fit(lines: string[], room: number): string {
  const kept: string[] = [];
  let used = 0;
  for (const line of lines) {
    if (used + line.length >= room) continue;
    kept.push(line);
    used += line.length + 1;
  }
  return kept.join("\n");
}
