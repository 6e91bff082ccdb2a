import type { Logger } from "../../util/log.ts";

const QUIET_MS = 60_000;

interface Notice {
  level: "warn" | "error";
  /** Those of the first time that has not been logged. */
  fields?: Record<string, unknown>;
  count: number;
  loggedAtMs: number;
}

/** Gathers what thousands of recurring jobs may say at once into one line a minute for each message, with a `count`. */
export function createNotices(log: Logger, nowMs: () => number) {
  const byMessage = new Map<string, Notice>();

  return {
    /** `message` must be one of a few fixed texts. */
    add(level: Notice["level"], message: string, fields: Record<string, unknown>): void {
      const notice = byMessage.get(message) ?? { level, count: 0, loggedAtMs: Number.NEGATIVE_INFINITY };
      byMessage.set(message, { ...notice, fields: notice.fields ?? fields, count: notice.count + 1 });
    },

    /** Logs what has been gathered, but no message that was logged within `quietMs`. */
    flush(quietMs = QUIET_MS): void {
      for (const [message, { level, fields, count, loggedAtMs }] of byMessage) {
        if (count === 0 || Math.abs(nowMs() - loggedAtMs) < quietMs) continue;
        log[level](message, { ...fields, count });
        byMessage.set(message, { level, count: 0, loggedAtMs: nowMs() });
      }
    },
  };
}
