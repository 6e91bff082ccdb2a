import { MillraceError } from "../model/errors.ts";
import { parseNumber } from "../model/settings.ts";
import { toSeconds, unitNamed } from "../traces/units.ts";

type Text = string | undefined;
/** A flag that was given, or has a default, always yields a value. */
type Given<T extends Text, Value> = T extends string ? Value : undefined;

interface Range {
  min?: number;
  max?: number;
  above?: number;
  whole?: boolean;
}

export function wrongCall(message: string): MillraceError {
  return new MillraceError("usage", message);
}

function within(value: number, { min = 0, max = Number.MAX_SAFE_INTEGER, above, whole }: Range): boolean {
  return value >= min && value <= max && (above === undefined || value > above) && (!whole || Number.isInteger(value));
}

function describe({ min = 0, max, above }: Range): string {
  if (above !== undefined) return `above ${above}${max === undefined ? "" : ` and at most ${max}`}`;
  return max === undefined ? `of at least ${min}` : `from ${min} to ${max}`;
}

/** Reads a flag as a number, of at least 0 unless the range says otherwise. */
export function numberFlag<T extends Text>(name: string, text: T, range?: Range): Given<T, number>;
export function numberFlag(name: string, text: Text, range: Range = {}): number | undefined {
  if (text === undefined) return undefined;
  const value = parseNumber(text.trim());
  if (value !== undefined && within(value, range)) return value;
  const kind = range.whole ? "whole number" : "number";
  throw wrongCall(`--${name} must be a ${kind} ${describe(range)}, not ${JSON.stringify(text)}`);
}

function parseSeconds(text: string): number {
  const [, digits = "", word = ""] = /^([\d.]+) ?([a-z]*)$/.exec(text.trim()) ?? [];
  const unit = unitNamed(word || "s");
  const amount = parseNumber(digits);
  return unit && amount !== undefined ? toSeconds(amount, unit) : Number.NaN;
}

/** Reads a flag as seconds: `90`, `250ms`, `15m`, `2h` or `7d`. */
export function secondsFlag<T extends Text>(name: string, text: T, range?: Range): Given<T, number>;
export function secondsFlag(name: string, text: Text, range: Range = {}): number | undefined {
  if (text === undefined) return undefined;
  const seconds = parseSeconds(text);
  if (within(seconds, range)) return seconds;
  throw wrongCall(
    `--${name} must be a number of seconds ${describe(range)}, or a time such as 15m or 2h, not ${JSON.stringify(text)}`,
  );
}
