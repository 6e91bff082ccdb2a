import { Buffer } from "node:buffer";
import { MillraceError } from "../../model/errors.ts";
import { systemClock } from "../../util/clock.ts";
import { createWarn, type Warn } from "../drivers.ts";
import type { StoreOptions } from "../ports.ts";
import { ServerClock } from "../server-clock.ts";
import type { Address } from "./address.ts";
import { type Client, serverOf } from "./client.ts";
import { Link } from "./link.ts";
import type { Operation } from "./script.ts";

/** The version of millrace's own keys and job fields. A store with a higher one is refused. */
export const FORMAT = 2;
/** A store has this format, which older hosts can share, until lua/ties/ties.lua stores the first job that they would get wrong. */
export const FIRST_FORMAT = 1;
/** Nothing can be heard while a request is on its way, so it gets the time that it would take at 1 Mbit/s. */
const UPLOAD_BYTES_A_MS = 125;
/** A process that is no manager opens the second connection when it first sends this much at once. */
const LARGE_REQUEST_BYTES = 256 * 1024;

/**
 * Runs scripts on Redis, checks the server, and keeps track of its clock. A connection answers in order, so while the main
 * one carries a bulky call, the small calls that keep leases alive and the loop turning go by a second one.
 */
export class Session {
  /** The manager that uses this session, if one does. Its claims name it. */
  host: string | undefined;
  readonly address: Address;
  readonly options: StoreOptions;
  readonly link: Link;
  /** Starts each of millrace's own keys. No queue can have a name with `~`. */
  readonly root: string;
  /** Called when the connection is lost. */
  onDown: (() => void) | undefined;
  readonly warn: Warn;
  #secondLink: Link | undefined;
  #bulkyCalls = 0;
  #isClosing = false;
  readonly #clock = new ServerClock();
  #restoredAtMs = Number.NEGATIVE_INFINITY;
  #outage: "none" | "logged" | "unlogged" = "none";

  constructor(address: Address, options: StoreOptions) {
    this.address = address;
    this.options = options;
    this.warn = createWarn(options.log);
    this.root = `${address.prefix}:~millrace:`;
    this.link = new Link(address, {
      prepare: (client) => this.#prepare(client),
      onUp: () => {
        if (this.#outage === "logged") options.log.info(`Redis at ${address.description} is available again`);
        if (this.#outage !== "none") this.#restoredAtMs = systemClock.elapsedMs();
        this.#outage = "none";
      },
      onDown: (error) => {
        this.#outage = this.warn("outage", error.message) ? "logged" : "unlogged";
        this.#secondLink?.reset(error);
        this.onDown?.();
      },
    });
  }

  nowMs(): number {
    return this.#clock.nowMs();
  }

  /** How long ago the last outage ended. It is infinite if there was none. */
  get restoredForMs(): number {
    return systemClock.elapsedMs() - this.#restoredAtMs;
  }

  /** The connection on which a small call does not wait behind a large one. */
  get quickLink(): Link {
    return this.#bulkyCalls > 0 && this.link.isUp && this.#secondLink?.isUp ? this.#secondLink : this.link;
  }

  openSecondLink(): void {
    if (this.#secondLink || this.#isClosing) return;
    // Its silence tells of an outage long before the time allowed for a large request has passed.
    this.#secondLink = new Link(this.address, { onDown: (error, wasInUse) => wasInUse && this.link.reset(error) });
    this.#secondLink.keepOpen();
  }

  /** Waits for the calls that are under way. */
  async close(): Promise<void> {
    this.#isClosing = true;
    const links = this.#secondLink ? [this.link, this.#secondLink] : [this.link];
    // Replies come in order, so this one means that all earlier calls have been answered.
    await Promise.allSettled(links.map((link) => link.send((client) => client.exists(this.root))));
    for (const link of links) link.close();
  }

  /** For an operation that a read-only store may run. */
  async read<Args, Reply>(operation: Operation<Args, Reply>, args: NoInfer<Args>): Promise<Reply> {
    return (await this.#run(operation, args, [])).reply;
  }

  async write<Args, Reply>(operation: Operation<Args, Reply>, args: NoInfer<Args>): Promise<Reply> {
    return (await this.exchange(operation, args)).reply;
  }

  /** As `write`, for an operation that takes or gives attachments. */
  exchange<Args, Reply>(operation: Operation<Args, Reply>, args: NoInfer<Args>, attachments: string[] = []) {
    if (!this.options.readOnly) return this.#run(operation, args, attachments);
    return Promise.reject(new MillraceError("unavailable", `${this.address.description} was opened read-only`));
  }

  /** `problem` goes on from "Redis at ADDRESS". */
  unavailable(problem: string): MillraceError {
    return new MillraceError("unavailable", `Redis at ${this.address.description} ${problem}`);
  }

  async #run<Args, Reply>(
    operation: Operation<Args, Reply>,
    args: Args,
    sent: string[],
    mayRetry = true,
  ): Promise<{ reply: Reply; attachments: string[] }> {
    const sentAtMs = systemClock.elapsedMs();
    const parts = await this.#send(operation, [operation.encode(args), ...sent]);
    const [json, ...attachments] = Array.isArray(parts) ? parts : [parts];
    const answer = operation.decode(String(json));
    this.#clock.correct(answer[0], sentAtMs);
    if (answer.length === 2) return { reply: answer[1], attachments };
    // It did not run, and its caller still waits: Redis was busy, or its clock has jumped.
    if (mayRetry) return this.#run(operation, args, sent, false);
    throw this.unavailable(`is too busy to answer within ${this.address.timeoutMs / 1000} s`);
  }

  async #send(operation: Operation<never, unknown>, texts: string[]): Promise<unknown> {
    const { prefix, timeoutMs } = this.address;
    const bytes = texts.reduce((sum, text) => sum + Buffer.byteLength(text), 0);
    if (bytes > LARGE_REQUEST_BYTES) this.openSecondLink();
    const isBulky = operation.isBulky || bytes > LARGE_REQUEST_BYTES;
    const link = isBulky ? this.link : this.quickLink;
    const uploadMs = Math.floor(bytes / UPLOAD_BYTES_A_MS);
    const deadlineMs = this.nowMs() + link.pendingWorkMs + uploadMs + timeoutMs;
    // The two keys never exist. While a cluster moves their slot, our keys are spread over two nodes, and each node
    // refuses a call that names more than one key which it lacks. With a single key, the new node would run it.
    const args = [2, this.root, `${this.root}-`, prefix, deadlineMs, operation.name, ...texts];
    this.#bulkyCalls += Number(isBulky);
    try {
      return await link.send((client) => evaluate(client, operation, args), uploadMs);
    } finally {
      this.#bulkyCalls -= Number(isBulky);
    }
  }

  async #prepare(client: Client): Promise<void> {
    const { description } = this.address;
    const key = `${this.root}format`;
    const format = await client.get(key);
    if (format !== null && !(Number(format) <= FORMAT)) {
      const problem = `has format ${format.slice(0, 20)}, and this millrace knows only ${FORMAT}`;
      throw new MillraceError("config", `the store at ${description} ${problem}; upgrade millrace`);
    }
    // A full Redis refuses this write, and must be drained all the same.
    if (format === null && !this.options.readOnly) await client.setnx(key, FIRST_FORMAT).catch(() => {});
    const sentAtMs = systemClock.elapsedMs();
    const time = await client.call("eval", ['local t = redis.call("TIME") return t[1] * 1000 + t[2] / 1000', 1, key]);
    this.#clock.correct(Number(time), sentAtMs);

    // Some hosted services withhold INFO.
    const report = serverOf(client, key).info();
    this.#checkServer(await report.catch(() => ""));
  }

  #checkServer(report: string): void {
    const server = `Redis at ${this.address.description}`;
    const [, major = "99", minor] = /^redis_version:(\d+)\.(\d+)/m.exec(report) ?? [];
    if (Number(major) < 6 || (major === "6" && Number(minor) < 2)) {
      throw new MillraceError("config", `${server} is version ${major}.${minor}; 6.2 or later is needed`);
    }
    if (/^role:slave/m.test(report) && !this.options.readOnly) {
      throw new MillraceError("unavailable", `${server} is a replica; millrace needs its master`);
    }
    const policy = /^maxmemory_policy:(\S+)/m.exec(report)?.[1] ?? "noeviction";
    if (policy === "noeviction") return;
    this.warn("eviction", `${server} may drop jobs: set maxmemory-policy to noeviction, not ${policy}`);
  }
}

/** ioredis sends a script in full once for each connection, and again if Redis has forgotten it, and otherwise its hash. */
function evaluate(client: Client, { sha, source }: Operation<never, unknown>, args: unknown[]): Promise<unknown> {
  if (!(sha in client)) client.defineCommand(sha, { lua: source });
  return Reflect.apply(Reflect.get(client, sha), client, args);
}
