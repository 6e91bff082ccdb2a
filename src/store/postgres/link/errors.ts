import { type ErrorKind, MillraceError, messageOf } from "../../../model/errors.ts";

/** As much of an address as an error needs. */
interface Place {
  description: string;
  password?: string;
}

/** The SQLSTATE of an error that Postgres sent, or of the one behind a MillraceError. */
export function sqlStateOf(error: unknown): string | undefined {
  const sent = error instanceof MillraceError ? error.cause : error;
  const isFromServer = sent instanceof Error && "severity" in sent && "code" in sent;
  return isFromServer ? String(sent.code) : undefined;
}

/** By the start of a SQLSTATE. Any other is a fault in the statement. */
const KINDS: [RegExp, ErrorKind][] = [
  // The connection, a login, resources, an operator, the disk, a lock or a rival transaction, and a read-only server.
  [/^(08|28|3D|53|57|58|40|55P03|25006|25P03|XX)/, "unavailable"],
  // The schema has been dropped or put back to an older one, or a grant revoked. Each can be mended while millrace waits.
  [/^(3F000|42P01|42883|42501)/, "unavailable"],
  [/^54/, "too-large"],
  [/^22/, "invalid"],
];

/** An error that Postgres sent stays as the `cause`. Any other is of the connection, and so an outage. */
export function toStoreError(error: unknown, place: Place): MillraceError {
  if (error instanceof MillraceError) return error;
  const state = sqlStateOf(error);
  if (state === undefined) return unavailable(place, messageOf(error));
  const kind = KINDS.find(([start]) => start.test(state))?.[1] ?? "failed";
  if (kind === "unavailable") return unavailable(place, state === "25006" ? READ_ONLY : messageOf(error), error);
  const prefix = kind === "failed" ? `Postgres at ${place.description} refused a statement: ` : "";
  return new MillraceError(kind, prefix + messageOf(error), { cause: error });
}

export const READ_ONLY = "it is read-only";

export function unavailable({ description, password }: Place, reason: string, cause?: unknown): MillraceError {
  const safe = password ? reason.replaceAll(password, "***") : reason;
  // A password that is also a user's or a database's name would show in the cause.
  const options = safe === reason ? { cause } : {};
  return new MillraceError("unavailable", `Postgres at ${description} is unavailable: ${safe.slice(0, 300)}`, options);
}

export function refuse(field: string, problem: string): MillraceError {
  return new MillraceError("config", `store.${field} ${problem}`, { field: `store.${field}` });
}
