import type { EventType, MillraceEvent } from "../model/events.ts";
import type { Store } from "../store/ports.ts";

/**
 * History is several logs, each with its own bound, so that a storm of one kind of event cannot push out another.
 * Event ids list a position for each in this order: add new lanes at the end.
 */
export const LANES = ["audit", "incidents", "scaling", "faults", "jobs"] as const;
export type Lane = (typeof LANES)[number];

export const LANE_OF: Record<EventType, Lane> = {
  OverrideChanged: "audit",
  SettingsChanged: "audit",
  OperatorActed: "audit",
  SlaBreached: "incidents",
  SlaRecovered: "incidents",
  ManagerStarted: "incidents",
  ManagerStopped: "incidents",
  LeaderChanged: "incidents",
  HostJoined: "incidents",
  HostLeft: "incidents",
  ScalingDecisionMade: "scaling",
  WorkersScaled: "scaling",
  SlaBreachPredicted: "scaling",
  ClusterScalingSignalUpdated: "scaling",
  ScalingFailed: "faults",
  PolicyFailed: "faults",
  WorkerHealthCheckFailed: "faults",
  JobFailed: "jobs",
};

/** Not in the config, since processes that have only the store write the audit trail too. */
export const AUDIT_KEEP = 50_000;

export interface LaneEntry {
  /** Orders one process's events within a millisecond. */
  sequence: number;
  event: MillraceEvent;
}

let sequence = 0;
const followers = new WeakMap<Store, Set<() => void>>();

export function logOf(lane: Lane): string {
  return `events-${lane}`;
}

export function encodeEvent(event: MillraceEvent): string {
  return JSON.stringify({ sequence: sequence++, event } satisfies LaneEntry);
}

export function decodeEvent(json: string): LaneEntry {
  return JSON.parse(json);
}

export async function appendEvents(store: Store, lane: Lane, jsons: readonly string[], keep: number): Promise<void> {
  await store.control.append(logOf(lane), jsons, lane === "audit" ? AUDIT_KEEP : keep);
}

/** Tells this process's followers that there is more to read. Those of other processes find out by polling. */
export function wakeFollowers(store: Store): void {
  for (const wake of followers.get(store) ?? []) wake();
}

export function onAppend(store: Store, wake: () => void): () => void {
  const waiting = followers.get(store) ?? new Set();
  followers.set(store, waiting.add(wake));
  return () => waiting.delete(wake);
}
