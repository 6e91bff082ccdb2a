const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+ -]\d\d(?::?\d\d)?)?)?$/i;

/** Reads epoch milliseconds, or an ISO 8601 time, which is in UTC unless it has an offset. Undefined for any other text. */
export function parseEpochMs(text: string): number | undefined {
  // A year, or epoch seconds, would pass for a moment in 1970.
  if (/^(0|\d{12,15}(\.\d+)?)$/.test(text)) return Number(text);
  const [, date, time = "00:00", zone = "Z"] = ISO_TIME.exec(text) ?? [];
  // JavaScript would take 30 February for a day in March.
  if (!date || new Date(date).toJSON()?.slice(0, 10) !== date) return undefined;
  // A `+` that was not escaped in a query string arrives as a space.
  const offset = zone.toUpperCase().replace(/^([+ -])(\d\d):?(\d\d)?$/, (_, sign, hours, minutes = "00") => {
    return `${sign === "-" ? "-" : "+"}${hours}:${minutes}`;
  });
  const epochMs = Date.parse(`${date}T${time}${offset}`);
  return Number.isNaN(epochMs) ? undefined : epochMs;
}
