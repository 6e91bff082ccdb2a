import { MillraceError, messageOf } from "../../model/errors.ts";

// Deno gives no result codes, so faults are told apart by SQLite's messages, which are part of its interface.
const ADVICE: [RegExp, string][] = [
  [/database is locked|locking protocol/, "is locked by another process; try again, or end what holds it"],
  [/disk is full|ENOSPC|EDQUOT/, "cannot grow, because the disk is full; free some space"],
  [/readonly database|EROFS/, "is read-only; allow writing to it, its -wal and -shm files, and its folder"],
  [/disk I\/O error/, "cannot be read or written; check the disk and its free space"],
  [/malformed|not a database/, "is damaged; restore it from a backup"],
  [/unable to open|EACCES|EPERM/i, "cannot be opened; check the permissions of the file and its folder"],
];

export function isLocked(error: unknown): boolean {
  return !(error instanceof MillraceError) && /database is locked|locking protocol/.test(messageOf(error));
}

/** A connection that was opened without the right to write never gains it. */
export function needsReopening(error: unknown): boolean {
  return !(error instanceof MillraceError) && /readonly database|unable to open/i.test(messageOf(error));
}

export function toStoreError(path: string, error: unknown): MillraceError {
  if (error instanceof MillraceError) return error;
  const message = messageOf(error);
  const advice = ADVICE.find(([pattern]) => pattern.test(message))?.[1] ?? `failed: ${message}`;
  return new MillraceError("unavailable", `the database ${path} ${advice}`, { cause: error });
}
