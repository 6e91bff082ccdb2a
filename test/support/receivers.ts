import { Buffer } from "node:buffer";
import { createServer } from "node:http";
import { createServer as createTcpServer } from "node:net";
import { SMTPServer } from "smtp-server";

const listen = (server) => new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));

/** Records each request. `answer(request)` gives a status, `[status, headers]`, or "hang"; set it at any time. */
export async function httpReceiver(answer = () => 200) {
  const receiver = { answer, requests: [], taken: [] };
  const server = createServer(async (incoming, response) => {
    const chunks = [];
    for await (const chunk of incoming) chunks.push(chunk);
    const text = Buffer.concat(chunks).toString();
    const request = { path: incoming.url, headers: incoming.headers, text, body: text && JSON.parse(text) };
    receiver.requests.push(request);
    const [status, headers] = [await receiver.answer(request)].flat();
    if (status === "hang") return;
    if (status < 300) receiver.taken.push(request);
    response.writeHead(status, headers).end(`${incoming.url} ${text}`);
  });
  await listen(server);
  return Object.assign(receiver, {
    url: `http://127.0.0.1:${server.address().port}`,
    close() {
      server.closeAllConnections();
      server.close();
    },
  });
}

/** Records each mail as `{to, headers, body}`, with `headers` as unfolded lines. */
export async function smtpReceiver(options = {}) {
  const mails = [];
  const server = new SMTPServer({
    authOptional: true,
    allowInsecureAuth: true,
    disabledCommands: ["STARTTLS"],
    disableReverseLookup: true,
    closeTimeout: 10,
    onData(stream, session, done) {
      const chunks = [];
      stream.on("data", (chunk) => chunks.push(chunk));
      stream.on("end", () => {
        const [head, ...rest] = Buffer.concat(chunks).toString().split("\r\n\r\n");
        const to = session.envelope.rcptTo.map(({ address }) => address);
        const headers = head.replace(/\r\n[ \t]/g, " ").split("\r\n");
        mails.push({ to, headers, body: rest.join("\r\n\r\n").replaceAll("=\r\n", ""), secure: session.secure });
        done();
      });
    },
    ...options,
  });
  server.on("error", () => {});
  await listen(server);
  const { port } = server.server.address();
  return { mails, port, url: `smtp://127.0.0.1:${port}`, close: () => server.close() };
}

/** Accepts connections, and never says a word. */
export async function silentReceiver() {
  const sockets = new Set();
  const server = createTcpServer((socket) => {
    sockets.add(socket);
    socket.on("error", () => {}).on("close", () => sockets.delete(socket));
    socket.resume();
  });
  await listen(server);
  return {
    sockets,
    port: server.address().port,
    close() {
      for (const socket of sockets) socket.destroy();
      server.close();
    },
  };
}
