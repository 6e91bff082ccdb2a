import { count, duration, number } from "./format.js";

/** @import { Override } from "../../../src/model/queue.ts" */
/** @import { StoredEvent } from "../../../src/model/requests.ts" */

/** @param {Override} override */
export function describeBounds({ minWorkers, maxWorkers, capacityPercent }) {
  const bounds = [
    minWorkers !== undefined && `at least ${count(minWorkers, "worker")}`,
    capacityPercent !== undefined && `at least ${number(capacityPercent, 1)}% of the maximum`,
    maxWorkers !== undefined && `at most ${count(maxWorkers, "worker")}`,
  ];
  return bounds.filter(Boolean).join(", ");
}

/** @param {StoredEvent} event @returns {[headline: string, detail: string, tone?: "bad" | "warn" | "ok" | "note"]} */
export function describeEvent(event) {
  switch (event.type) {
    case "ScalingDecisionMade":
      return [`Decided ${event.currentWorkers} → ${event.decision.targetWorkers}`, event.decision.reason];
    case "WorkersScaled":
      return [`Scaled ${event.direction} ${event.previousCount} → ${event.newCount}`, event.reason];
    case "ScalingFailed":
      return [`Could not scale ${event.currentWorkers} → ${event.attemptedWorkers}`, event.error, "bad"];
    case "PolicyFailed":
      return [`Policy ${event.policy} failed`, event.error, "bad"];
    case "WorkerHealthCheckFailed":
      return [`Worker ${event.worker} is unhealthy`, event.reason, "warn"];
    case "SlaBreached": {
      const waited = `The oldest of ${count(event.waiting, "job")} had waited ${duration(event.oldestWaitSeconds)}`;
      const detail = `${waited}; the target is ${duration(event.targetSeconds)}.`;
      return event.severity === "error" ? ["Breach", detail, "bad"] : ["Late", detail, "warn"];
    }
    case "SlaBreachPredicted": {
      const expected = `A wait of ${duration(event.predictedPickupSeconds)} is expected`;
      return ["At risk", `${expected}; the target is ${duration(event.targetSeconds)}.`, "warn"];
    }
    case "SlaRecovered":
      return ["Recovered", `after ${duration(event.breachSeconds)}`, "ok"];
    case "JobFailed":
      return [`Job ${event.name} failed`, event.error, "bad"];
    case "OverrideChanged": {
      const detail = [event.after && describeBounds(event.after), event.reason].filter(Boolean).join(": ");
      return [`Override ${event.after ? "set" : "reset"} by ${event.who}`, detail, "note"];
    }
    case "OperatorActed": {
      const deeds = {
        pause: "Paused",
        resume: "Resumed",
        restart: "Workers restarted",
        retry: "Jobs retried",
        remove: "Jobs removed",
      };
      return [`${deeds[event.action]} by ${event.who}`, event.jobs === undefined ? "" : `${event.jobs} in all`, "note"];
    }
    case "SettingsChanged": {
      const { before, after } = event;
      const change = (/** @type {string} */ key) =>
        Object.hasOwn(after, key) ? `${key} ${before[key] ?? "unset"} → ${after[key] ?? "unset"}` : key;
      return [`Settings changed by ${event.who}`, event.keys.map(change).join(", "), "note"];
    }
    case "ManagerStarted":
      return ["Manager started", event.host, "ok"];
    case "ManagerStopped":
      return ["Manager stopped", `${event.host}: ${event.reason}`, "warn"];
    case "LeaderChanged":
      return ["New leader", event.leader];
    case "HostJoined":
      return ["Host joined", event.host, "ok"];
    case "HostLeft":
      return ["Host left", event.host, "warn"];
    case "ClusterScalingSignalUpdated":
      return [`${count(event.desiredHosts, "host")} wanted`, `for ${count(event.desiredWorkers, "worker")}`];
    default:
      return unfamiliar(event);
  }
}

/** A newer manager may share the store. @param {never} event @returns {[string, string]} */
function unfamiliar(event) {
  const { type } = event;
  return [type, ""];
}
