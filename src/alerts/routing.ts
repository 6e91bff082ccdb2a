import type { ChannelConfig } from "../config/alerts.ts";
import { type AlertInput, SEVERITIES, type Severity } from "../model/alert.ts";

export type Heading = Pick<AlertInput, "type" | "severity" | "queue" | "channels">;

/** Whether a channel hears of a trouble. Recoveries are not routed: they go to whoever was told. */
export function takes(channel: ChannelConfig, alert: Heading): boolean {
  const { queue } = alert;
  const isNamed = channel.events?.some((type) => type === alert.type);
  if (isNamed === false) return false;
  if (queue !== undefined && channel.queues?.some((pattern) => matches(pattern, queue)) === false) return false;
  const isAddressed = alert.channels?.includes(channel.type);
  if (isAddressed === false && !isNamed) return false;
  const least = channel.minSeverity ?? (isAddressed ? "info" : defaultSeverity(channel));
  return SEVERITIES.indexOf(alert.severity) >= SEVERITIES.indexOf(least);
}

function defaultSeverity(channel: ChannelConfig): Severity {
  if (channel.type === "pagerduty") return "error";
  return channel.type === "log" || channel.events ? "info" : "warning";
}

/** `*` stands for any text. */
export function matches(pattern: string, name: string): boolean {
  if (!pattern.includes("*")) return pattern === name;
  const [first = "", ...middle] = pattern.split("*");
  const last = middle.pop() ?? "";
  let from = first.length;
  for (const part of middle) {
    const at = name.indexOf(part, from);
    if (at < 0) return false;
    from = at + part.length;
  }
  return name.startsWith(first) && name.endsWith(last) && from <= name.length - last.length;
}
