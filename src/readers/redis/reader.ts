import type { Finding } from "../../model/api/diagnosis.ts";
import { messageOf } from "../../model/errors.ts";
import type { QueueConfig } from "../../model/queue.ts";
import type { Clock } from "../../util/clock.ts";
import type { QueueReader, QueueReading } from "../reader.ts";
import type { Connection } from "./connection.ts";
import { type KeyFormat, KeySearch } from "./key-search.ts";

/** What differs between the systems that keep their queues in Redis. */
export interface RedisSystem {
  keys: KeyFormat;
  /** The queue's names as they stand in its keys, where those are not the config's. */
  names?: string[];
  /** `hasKeys`: Redis holds some trace of this very queue. */
  read(queue: QueueConfig, readyWorkers: number | undefined): Promise<{ reading: QueueReading; hasKeys: boolean }>;
  /** Sends what `read` sends, and keeps nothing of it. */
  check(): Promise<{ hasKeys: boolean; findings?: Finding[] }>;
  close?(): void | Promise<void>;
}

export function toReader(connection: Connection, system: RedisSystem, clock: Clock): QueueReader {
  const search = new KeySearch(connection, system.keys, system.names ?? connection.names);
  let hasSeenKeys = false;
  let lastRead: Promise<unknown> = Promise.resolve();

  async function read(queue: QueueConfig, readyWorkers: number | undefined): Promise<QueueReading> {
    connection.refillBudget();
    const { reading, hasKeys } = await system.read(queue, readyWorkers);
    hasSeenKeys ||= hasKeys;
    const doubt = hasSeenKeys ? undefined : await search.doubt(clock.elapsedMs());
    return doubt ? { ...reading, doubt } : reading;
  }

  return {
    read(queue, readyWorkers) {
      // Each look is compared with the one before, so two must not overlap.
      const reading = lastRead.then(() => read(queue, readyWorkers));
      lastRead = reading.catch(() => {});
      return reading;
    },
    async check() {
      try {
        connection.refillBudget();
        const { hasKeys, findings = [] } = await system.check();
        const doubt = hasKeys || hasSeenKeys ? undefined : await search.check();
        return doubt ? [doubt, ...findings] : findings;
      } catch (error) {
        return [{ cause: messageOf(error), advice: adviceFor(messageOf(error), connection.field) }];
      }
    },
    async close() {
      search.close();
      connection.close();
      await system.close?.();
    },
  };
}

function adviceFor(problem: string, field: string): string {
  if (/NOPERM|ACL|can't run this command|can't access/.test(problem)) {
    return "Let its Redis user run `+@read +@connection +select +eval +evalsha +time` on the queue's keys.";
  }
  if (/WRONGTYPE/.test(problem)) return `Another program uses that key. Check ${field}.type, prefix and queue.`;
  return `Check ${field}.url and its password, and that Redis can be reached from here.`;
}
