import { once } from "node:events";
import type { Server, Socket } from "node:net";

/** Listens on a free loopback port, and keeps the set of open connections. */
export async function listen(server: Server, scheme: string) {
  const sockets = new Set<Socket>();
  server.on("connection", (socket) => {
    sockets.add(socket);
    socket.on("error", () => {}).on("close", () => sockets.delete(socket));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const address = server.address();
  if (typeof address !== "object" || address === null) throw new Error("the server has no port");
  return {
    url: `${scheme}://127.0.0.1:${address.port}`,
    sockets,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
