import { MillraceError } from "../model/errors.ts";
import { LANES } from "./lanes.ts";

/** Where reading one lane goes on: past an entry, or else from a time, or else from its end. */
export interface Position {
  cursor?: string;
  atMs?: number;
}

/** An event's id resumes forwards, and a page's cursor backwards. The prefix keeps one from passing for the other. */
const PREFIXES = { after: "e", cursor: "p" } as const;
type Use = keyof typeof PREFIXES;

const PART = /^(?:c([\w~-]{1,200})|t(\d{1,16}))?$/;

export function encodePositions(use: Use, positions: readonly Position[]): string {
  const parts = positions.map(({ cursor, atMs }) => {
    if (cursor !== undefined) return `c${cursor.replace(/[^\w-]/g, (mark) => `~${mark.charCodeAt(0).toString(16)}`)}`;
    return atMs === undefined ? "" : `t${Math.max(0, Math.floor(atMs))}`;
  });
  return PREFIXES[use] + parts.join(".");
}

export function decodePositions(use: Use, text: string): Position[] {
  const parts = text.slice(1).split(".", LANES.length + 1);
  const matches = parts.map((part) => PART.exec(part)).filter((match) => match !== null);
  if (text[0] !== PREFIXES[use] || parts.length !== LANES.length || matches.length !== LANES.length) {
    const expected = use === "after" ? "the id of an event" : "the nextCursor of an earlier page";
    throw new MillraceError("invalid", `${use} must be ${expected}`, { field: use });
  }
  return matches.map(([, cursor, atMs]) => ({
    cursor: cursor?.replace(/~([0-9a-f]{2})/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16))),
    atMs: atMs === undefined ? undefined : Number(atMs),
  }));
}
