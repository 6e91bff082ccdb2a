import { Cluster } from "ioredis";
import type { SystemConfig } from "../../config/schema/observe.ts";
import { type RedisConfig, resolveTls } from "../../config/schema/store.ts";
import { MillraceError } from "../../model/errors.ts";
import { type Address, toAddress } from "../../store/redis/address.ts";
import type { Client } from "../../store/redis/client.ts";
import { Link } from "../../store/redis/link.ts";
import type { Script } from "./script.ts";

/** The payload bytes that one look may read. A look that overspends, as one huge job makes it, leaves the next ones without. */
const LOOK_BUDGET_BYTES = 2 * 1024 * 1024;

/** A reader's connection to another system's Redis. It takes the store's options, and mends itself as the store's does. */
export class Connection {
  readonly config: RedisConfig;
  readonly address: Address;
  /** Where the config sets it, for messages: `queues.NAME.observe`. */
  readonly field: string;
  /** What starts each of the system's keys. */
  readonly prefix: string;
  /** The queue's names in that system. */
  readonly names: string[];
  readonly #link: Link;
  #opening: Promise<void> | undefined;
  #isClosed = false;
  #budgetBytes = 0;

  constructor(config: SystemConfig, name: string, baseDir: string) {
    this.config = { ...config, type: "redis", tls: config.tls && resolveTls(config.tls, baseDir) };
    this.field = `queues.${name}.observe`;
    this.names = [...new Set([config.queue ?? name].flat())];
    const isBullmq = config.type === "bullmq";
    try {
      // Only BullMQ's prefix has a default, and must hold braces on Redis Cluster.
      const address = toAddress(isBullmq ? this.config : { ...this.config, prefix: "{any}" });
      this.address = { ...address, description: address.description.replace(/ \(.*\)$/s, "") };
    } catch (error) {
      throw this.reworded(error);
    }
    const inUrl = new URL(config.url.trim()).searchParams.get("prefix");
    this.prefix = isBullmq ? this.address.prefix : (config.prefix ?? inUrl ?? "");
    this.#link = new Link(this.address, {});
  }

  /** Call it before each look. */
  refillBudget(): void {
    this.#budgetBytes = Math.min(LOOK_BUDGET_BYTES, this.#budgetBytes + LOOK_BUDGET_BYTES);
  }

  /** On Redis Cluster, it runs on the server that holds `key`. */
  run<Look>(script: Script<Look>, key: string, args: object) {
    return this.#evaluate(script, [key], args, (client) => client);
  }

  /** Runs it on one of the `servers`. */
  runOn<Look>(server: number, script: Script<Look>, args: object) {
    return this.#evaluate(script, [], args, (client) => serversOf(client)[server] ?? client);
  }

  /** How many servers hold keys. */
  servers(): Promise<number> {
    return this.#send(async (client) => serversOf(client).length);
  }

  close(): void {
    this.#isClosed = true;
    this.#link.close();
  }

  /** The store's errors name the store's keys in the config. */
  reworded(error: unknown): unknown {
    if (!(error instanceof MillraceError)) return error;
    const reword = (text: string) => text.replace(/(?<=^|set )store(?=\.)/g, this.field);
    return new MillraceError(error.kind, reword(error.message), { field: error.field && reword(error.field) });
  }

  async #evaluate<Look>(script: Script<Look>, keys: string[], args: object, pick: (client: Client) => Client) {
    const rest = [...keys, JSON.stringify({ ...args, budgetBytes: this.#budgetBytes })];
    const text = await this.#send((client) =>
      pick(client)
        .evalsha(script.sha, keys.length, ...rest)
        .catch((error: Error) => {
          if (!error.message.startsWith("NOSCRIPT")) throw error;
          return pick(client).eval(script.source, keys.length, ...rest);
        }),
    );
    const reply = script.reply.parse(JSON.parse(String(text)));
    this.#budgetBytes -= reply.spentBytes;
    return reply;
  }

  async #send<T>(command: (client: Client) => Promise<T>): Promise<T> {
    try {
      // A link mends itself only once it has been open.
      if (!this.#isClosed) {
        this.#opening ??= this.#link.open().catch((error) => {
          this.#opening = undefined;
          throw error;
        });
        await this.#opening;
      }
      return await this.#link.send(command);
    } catch (error) {
      throw this.reworded(error);
    }
  }
}

function serversOf(client: Client): Client[] {
  if (!(client instanceof Cluster)) return [client];
  const nameOf = ({ options }: { options: { host?: string; port?: number } }) => `${options.host}:${options.port}`;
  return client.nodes("master").sort((a, b) => nameOf(a).localeCompare(nameOf(b)));
}
