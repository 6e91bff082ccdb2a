import { DelayedError, UnrecoverableError, Worker } from "bullmq";
import { fromBullMQ } from "../../workers/bullmq.ts";

const PROCESSORS = {
  async describe(job) {
    await job.updateProgress({ done: 1 });
    await job.log("a row");
    if (job.attemptsMade === 0) throw new Error("first try");
    const { id, name, data, queueName, attemptsMade, failedReason, opts } = job;
    return { id, name, data, queueName, attemptsMade, failedReason, keepLogs: opts.keepLogs };
  },
  async steps(job, token) {
    if (job.data.step === 2) return `step 2 of attempt ${job.attemptsMade + 1}`;
    await job.updateData({ step: 2 });
    await job.moveToDelayed(Date.now() + 20, token);
    throw new DelayedError();
  },
  async limited(job) {
    if (job.attemptsStarted === 1) throw Worker.RateLimitError();
    return job.attemptsMade;
  },
  echo: (job) => job.data,
  sum: async (job) => Object.values(await job.getChildrenValues()).reduce((sum, value) => sum + value),
  throws: () => Promise.reject(new Error("boom")),
  hopeless: () => Promise.reject(new UnrecoverableError("hopeless")),
  discards(job) {
    job.discard();
    throw new Error("discarded");
  },
  unsupported: (job, token) => job.moveToWaitingChildren(token),
};

export default fromBullMQ((job, token) => PROCESSORS[job.name](job, token));
