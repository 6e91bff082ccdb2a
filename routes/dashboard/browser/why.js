import { h } from "preact";
import { count, duration, number } from "./format.js";
import { card, empty } from "./parts.js";
import { Selectable } from "./steady.js";

/** @import { QueueView } from "../../../src/model/views.ts" */

const LIMITS = {
  strategy: "as the strategy asked",
  config: "set by the queue's bounds or pacing",
  cpu: "limited by CPU",
  memory: "limited by memory",
  policy: "set by a policy",
  override: "set by the override",
  paused: "since the queue is paused",
  cluster: "limited by the hosts",
};

/** The latest decision, and each step that changed it. @param {QueueView} queue */
export function why({ decision, workers, origins, startFailure }) {
  const title = "Why this many workers?";
  if (!decision) return card(title, null, empty("No running manager has decided on this queue."));
  const steps = decision.steps.map(({ by, targetWorkers, reason }) =>
    h("li", null, h("b", null, number(targetWorkers)), h("span", { class: "by" }, by), h("span", null, reason)),
  );
  const facts = [
    ...(startFailure ? [`Workers cannot start: ${startFailure}`] : []),
    `Expected wait ${duration(decision.predictedPickupSeconds)}`,
    `confidence ${number(decision.confidence * 100)}%`,
    `min ${workers.min} (${origins["workers.min"] ?? "default"})`,
    `max ${workers.max} (${origins["workers.max"] ?? "default"})`,
  ];
  return card(
    title,
    h("p", null, h("b", null, count(decision.targetWorkers, "worker")), `, ${LIMITS[decision.limitingFactor]}`),
    h(Selectable, null, h("ol", { class: "steps" }, steps), h("p", { class: "facts" }, facts.join(" · "))),
  );
}
