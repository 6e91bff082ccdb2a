import { createServer } from "node:net";
import { createInterface } from "node:readline";
import type { User } from "../pool.ts";
import { listen } from "./listen.ts";

const USERS: User[] = Array.from({ length: 200 }, (_, index) => ({
  id: index + 1,
  name: `User ${index + 1}`,
  email: `user${index + 1}@example.${index % 4 === 0 ? "org" : "com"}`,
}));

/** A database of 200 users. It answers each line `users FROM_ID LIMIT` with a line of JSON, until `quit`. */
export async function startDatabase(beforeAnswer: (fromId: number) => unknown = () => {}) {
  const counts = { opened: 0, quit: 0 };
  const server = createServer(async (socket) => {
    counts.opened++;
    try {
      for await (const line of createInterface({ input: socket })) {
        if (line === "quit") {
          counts.quit++;
          break;
        }
        const [, fromId = 0, limit = 0] = line.split(" ").map(Number);
        await beforeAnswer(fromId);
        socket.write(`${JSON.stringify(USERS.filter(({ id }) => id >= fromId).slice(0, limit))}\n`);
      }
      socket.end();
    } catch {
      socket.destroy();
    }
  });
  return { ...(await listen(server, "tcp")), counts };
}
