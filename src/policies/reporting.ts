import { appendFile, mkdir } from "node:fs/promises";
import { dirname } from "node:path";
import type { PolicyOptions } from "../config/schema/policies.ts";
import { writeBuffer } from "../events/write-buffer.ts";
import { messageOf } from "../model/errors.ts";
import { currentWorkers } from "../model/observation.ts";
import type { QueueCycle } from "../model/status.ts";
import { isoTime } from "../util/clock.ts";
import { quietWarning } from "../util/log.ts";
import { type ManagedPolicy, type PolicyServices, watching } from "./services.ts";

const MAX_UNWRITTEN_LINES = 10_000;

/** What the metrics log and Datadog both report of a queue. */
export function gauges({ workers, decision, metrics, queue }: QueueCycle) {
  return {
    workers: currentWorkers(workers),
    busyWorkers: workers.busy,
    targetWorkers: decision.targetWorkers,
    waiting: metrics.depth.waiting,
    oldestWaitSeconds: rounded(metrics.depth.oldestWaitSeconds),
    targetSeconds: queue.config.sla.targetSeconds,
    predictedPickupSeconds: rounded(decision.predictedPickupSeconds),
    arrivalRate: rounded(metrics.arrivalRate),
    processingRate: rounded(metrics.processingRate),
    failureRate: rounded(metrics.failureRate),
  };
}

export function rounded(value: number): number {
  return Math.round(value * 1000) / 1000;
}

export function metricsLogging(options: PolicyOptions<"metrics-logging">, services: PolicyServices): ManagedPolicy {
  let loggedMs = Number.NEGATIVE_INFINITY;
  return watching("metrics-logging", (cycles) => {
    const nowMs = services.nowMs();
    if (Math.abs(nowMs - loggedMs) < options.intervalSeconds * 1000) return;
    loggedMs = nowMs;
    for (const cycle of cycles) {
      const fields = {
        queue: cycle.queue.config.name,
        ...gauges(cycle),
        limitingFactor: cycle.decision.limitingFactor,
      };
      services.log[options.level]("queue metrics", fields);
    }
  });
}

export function auditTrail({ file }: PolicyOptions<"audit-trail">, services: PolicyServices): ManagedPolicy {
  const lines = file && services.store ? fileBuffer(file, services) : undefined;
  const fingerprints = new Map<string, string>();
  const policy = watching("audit-trail", (cycles) => {
    for (const { queue, workers, decision } of cycles) {
      const { targetWorkers, limitingFactor, reason, steps } = decision;
      const fingerprint = `${targetWorkers} ${limitingFactor} ${steps.map((step) => step.by)}`;
      if (fingerprints.get(queue.config.name) === fingerprint) continue;
      fingerprints.set(queue.config.name, fingerprint);
      const who = { queue: queue.config.name, currentWorkers: currentWorkers(workers) };
      const entry = { ...who, targetWorkers, limitingFactor, reason, steps };
      if (!lines) services.log.info("scaling decision", entry);
      lines?.add(JSON.stringify({ at: isoTime(services.nowMs()), ...entry }));
      void lines?.flush();
    }
  });
  return { ...policy, endTerm: () => lines?.flush() };
}

/** The file is opened for each write, so it can be rotated at any time. */
function fileBuffer(file: string, services: PolicyServices) {
  const warn = quietWarning(services.log, () => services.nowMs());
  return writeBuffer({
    maxLines: MAX_UNWRITTEN_LINES,
    async write(lines) {
      await mkdir(dirname(file), { recursive: true });
      await appendFile(file, `${lines.join("\n")}\n`);
    },
    onFailure: (error) =>
      warn("the audit trail's file cannot be written; up to 10,000 lines wait", { file, error: messageOf(error) }),
    onDrop: () => warn("the audit trail's file cannot keep up; its oldest unwritten lines are dropped", { file }),
  });
}
