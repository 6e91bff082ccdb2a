import { applyPatch } from "../../config/queues.ts";
import type { Config } from "../../config/resolve.ts";
import { createLogger } from "../../manager/logger.ts";
import { assemble } from "../../manager/manager.ts";
import type { Logger } from "../../util/log.ts";
import { userLinesOf } from "../jobs/user-frames.ts";

const MOST_STACK_LINES = 12;

/** Gives each queue one worker at least. Old code lives only in workers, so with none a broken save would stop all jobs. */
export function withWarmWorkers(config: Config): Config {
  const queues = config.queues.map((queue) => {
    const { observe, workers } = queue.config;
    if (observe || workers.min > 0 || workers.max === 0) return queue;
    return { ...queue, ...applyPatch(queue, { workers: { min: 1 } }, "dev") };
  });
  return { ...config, queues };
}

/** A manager that logs for a person who is writing jobs, though its config may ask for JSON or for silence. */
export function assembleForDev(config: Config) {
  const { level } = config.log;
  const text = createLogger({ format: "text", level: level === "debug" || level === "trace" ? level : "info" });
  // What is said of a single job, such as that an attempt failed and will be retried, is never too fine a detail here.
  const log: Logger = { ...text, debug: (message, fields) => text[fields?.job ? "info" : "debug"](message, fields) };
  const assembled = assemble(config, { log });
  assembled.manager.on("JobFailed", async ({ queue, jobId }) => {
    const job = await assembled.manager.getJob(queue, jobId);
    const lines = job?.stack ? userLinesOf(job.stack) : [];
    for (const line of lines.slice(0, MOST_STACK_LINES)) log.warn(`  ${line}`, { queue });
  });
  return assembled;
}
