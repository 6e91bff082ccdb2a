import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { createInterface } from "node:readline";

export interface User {
  id: number;
  name: string;
  email: string;
}

interface Connection {
  socket: Socket;
  replies: AsyncIterator<string>;
}

/** A client for the example's database. In your own application this is `pg.Pool`, or the like. */
export class Pool {
  readonly #url: URL;
  readonly #idle: Connection[] = [];

  constructor(url: string) {
    this.#url = new URL(url);
  }

  /** Opens connections ahead of the first query. */
  async fill(size: number): Promise<void> {
    while (this.#idle.length < size) this.#idle.push(await this.#connect());
  }

  /** Up to `limit` users, from the one with this id on. A connection that fails is not put back. */
  async users(fromId: number, limit: number): Promise<User[]> {
    const connection = this.#idle.shift() ?? (await this.#connect());
    connection.socket.write(`users ${fromId} ${limit}\n`);
    const reply = await connection.replies.next();
    if (reply.done) throw new Error("the database has closed the connection");
    this.#idle.push(connection);
    return JSON.parse(reply.value);
  }

  async close(): Promise<void> {
    const open = this.#idle.splice(0).filter(({ socket }) => !socket.destroyed);
    await Promise.all(open.map(({ socket }) => once(socket.end("quit\n"), "close")));
  }

  async #connect(): Promise<Connection> {
    const socket = connect(Number(this.#url.port), this.#url.hostname);
    await once(socket, "connect");
    return { socket, replies: createInterface({ input: socket })[Symbol.asyncIterator]() };
  }
}
