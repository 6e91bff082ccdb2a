import { messageOf } from "../model/errors.ts";
import type { EventInput, MillraceEvent } from "../model/events.ts";
import { KIND_OF } from "../model/listeners.ts";
import type { Store } from "../store/ports.ts";
import { type Clock, delay } from "../util/clock.ts";
import { type Logger, quietWarning } from "../util/log.ts";
import { appendEvents, encodeEvent, KINDS } from "./history-logs.ts";
import { writeBuffer } from "./write-buffer.ts";

/** For each kind, while the store is down or slow. */
const MAX_UNWRITTEN = 5000;
const WRITE_GAP_MS = 100;
const RETRY_MS = 1000;
const REPEAT_MS = 60_000;

/** Writes events to history in the background, until `closing` aborts. */
export function historyWriter(store: Store, keep: number, clock: Clock, log: Logger, closing: AbortSignal) {
  const warnFailed = quietWarning(log, () => clock.elapsedMs());
  const warnDropped = quietWarning(log, () => clock.elapsedMs());
  const buffers = KINDS.map((kind) =>
    writeBuffer({
      maxLines: MAX_UNWRITTEN,
      write: (jsons) => appendEvents(store, kind, jsons, keep),
      onFailure(error) {
        const outcome = closing.aborted ? "they are lost, since the manager is stopping" : "trying again";
        warnFailed(`events cannot be written to history; ${outcome}`, { error: messageOf(error) });
      },
      onDrop: () => warnDropped("history cannot keep up; its oldest unwritten events are dropped", { kind }),
    }),
  );
  const flush = () => Promise.all(buffers.map((buffer) => buffer.flush()));
  let isWriting = false;

  /** The first event is written at once; those that follow closely share one write. */
  async function writeUntilEmpty(): Promise<void> {
    isWriting = true;
    while (!closing.aborted && buffers.some((buffer) => !buffer.isEmpty())) {
      const hasFailed = (await flush()).includes(false);
      await delay(clock, hasFailed ? RETRY_MS : WRITE_GAP_MS, closing);
    }
    isWriting = false;
  }

  function add(event: MillraceEvent): void {
    if (closing.aborted) return;
    buffers[KINDS.indexOf(KIND_OF[event.type])]?.add(encodeEvent(event));
    if (!isWriting) void writeUntilEmpty();
  }

  return { isNews: newsTest(clock), add, flush };
}

/** Makes a test of whether an event says something new. It remembers its answers, so ask once for each event. */
function newsTest(clock: Clock) {
  const lastDecision = new Map<string, string>();
  const lastRepeatMs = new Map<string, number>();
  const isDue = (key: string) => {
    if (clock.elapsedMs() - (lastRepeatMs.get(key) ?? Number.NEGATIVE_INFINITY) < REPEAT_MS) return false;
    lastRepeatMs.set(key, clock.elapsedMs());
    return true;
  };
  return (event: EventInput): boolean => {
    const { type } = event;
    if (type === "PolicyFailed") return isDue(`${type} ${event.queue} ${event.policy}`);
    if (type === "SlaBreachPredicted" || type === "ScalingFailed") return isDue(`${type} ${event.queue}`);
    if (type !== "ScalingDecisionMade") return true;
    const fingerprint = `${event.currentWorkers} ${event.decision.targetWorkers} ${event.decision.limitingFactor}`;
    if (lastDecision.get(event.queue) === fingerprint) return false;
    lastDecision.set(event.queue, fingerprint);
    return true;
  };
}
