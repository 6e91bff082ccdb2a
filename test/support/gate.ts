import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

/**
 * Lets a test see and hold a handler, in any thread or process. The handler posts to `url`, and its request is answered
 * when the test opens it, or at once if its path is /note.
 */
export async function startGate(t) {
  const calls = [];
  const waiters = [];
  let isOpen = false;
  const server = createServer(async (request, response) => {
    const json = await text(request).catch(() => "");
    // A handler that was aborted or ended in mid-request has not reached the gate.
    if (!json.endsWith("}")) return response.end();
    const body = JSON.parse(json);
    calls.push({ ...body, open: () => response.writableEnded || response.end() });
    if (isOpen || request.url === "/note") response.end();
    for (const waiter of waiters.splice(0)) waiter();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => {
    server.closeAllConnections();
    server.close();
  });
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    calls,
    /** The first `count` calls that match. */
    async reached(count = 1, matches = () => true) {
      while (calls.filter(matches).length < count) await new Promise((resolve) => waiters.push(resolve));
      return calls.filter(matches).slice(0, count);
    },
    /** Lets every call through, from now on too. */
    open() {
      isOpen = true;
      for (const call of calls) call.open();
    },
  };
}
