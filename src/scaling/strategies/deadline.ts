import type { Strategy } from "../../model/scaling.ts";
import { workersShort } from "../need.ts";
import { Outlook } from "../outlook.ts";
import { AT_REST, describeBacklog, forRunning, hasWork, propose } from "./common.ts";

/** Adds a worker only when a waiting job would otherwise miss the target. */
export const deadline: Strategy = () => {
  let fullAtSeconds = Number.NEGATIVE_INFINITY;
  return {
    decide(context) {
      const { metrics, currentWorkers, nowSeconds } = context;
      const running = forRunning(context);
      if (metrics.depth.waiting > 0 || running.targetWorkers >= currentWorkers) fullAtSeconds = nowSeconds;
      const holds = nowSeconds - fullAtSeconds < metrics.startupSeconds;
      if (!hasWork(metrics) && (!holds || currentWorkers === 0)) return AT_REST;
      const outlook = new Outlook(context);
      if (metrics.depth.waiting === 0) {
        return propose(context, outlook, holds ? { ...running, targetWorkers: currentWorkers } : running);
      }
      const targetWorkers = Math.max(1, currentWorkers + workersShort(context, outlook));
      return propose(context, outlook, { targetWorkers, reason: `${describeBacklog(metrics)}.` });
    },
  };
};
