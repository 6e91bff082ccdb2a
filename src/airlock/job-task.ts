import type { Task } from "./intent.ts";

/** The job that a task stands for. */
export interface JobReference {
  readonly name: string;
  readonly queue: string | undefined;
}

const JOB = Symbol.for("millrace.airlock.job");

/**
 * A task that stands for a millrace job, so that it can be enqueued without importing its handler.
 *
 * @example
 * const notify = jobTask<{ url: string }>("notify", { queue: "emails" });
 * enqueue(notify, { url });
 */
export function jobTask<Data = unknown>(
  name: string,
  options: { queue?: string | undefined } = {},
): (...args: undefined extends Data ? [data?: Data] : [data: Data]) => never {
  if (typeof name !== "string" || name === "") throw new TypeError("jobTask needs the name of a job.");
  const task = (): never => {
    throw new TypeError(
      `${name} stands for a millrace job and cannot be called. ` +
        "Enqueue it in a handler, or in a scope whose executor is queueExecutor(client).",
    );
  };
  const job: JobReference = Object.freeze({ name, queue: options.queue });
  return Object.defineProperties(task, { name: { value: name }, [JOB]: { value: job } });
}

/** The job behind a task made by `jobTask`, in any copy of the package; undefined for other functions. */
export function jobOf(task: Task): JobReference | undefined {
  const marked: Task & { [JOB]?: JobReference } = task;
  return marked[JOB];
}
