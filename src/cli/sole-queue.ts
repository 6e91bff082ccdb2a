import { wrongCall } from "./values.ts";

/** The queue that is meant when none was named. */
export function soleQueue<Queue extends { name: string }>(queues: readonly Queue[]): Queue {
  const [only] = queues;
  if (only && queues.length === 1) return only;
  const names = queues.slice(0, 20).map(({ name }) => name);
  throw wrongCall(only ? `choose a queue with --queue: ${names.join(", ")}` : "there is no queue yet");
}
