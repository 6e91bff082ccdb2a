import { Buffer } from "node:buffer";
import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";

/** Fits an Ethernet frame, so that no datagram is split. */
const MAX_DATAGRAM_BYTES = 1432;
const MAX_TAG_CHARACTERS = 200;

/** DogStatsD has no escapes, and `,`, `|` or a line break would start another tag, field or metric. */
export function tag(key: string, value: string): string {
  const safe = (text: string) => text.replace(/[^\p{L}\p{N}_\-./:]/gu, "_");
  return [...`${safe(key).replaceAll(":", "_")}:${safe(value)}`].slice(0, MAX_TAG_CHARACTERS).join("");
}

/** The name is looked up, and a socket opened, for each report: an agent may move, and nothing is left to close. */
export async function sendLines(agent: { host: string; port: number }, lines: readonly string[]): Promise<void> {
  const found = await lookup(agent.host, { all: true });
  // An agent listens on IPv4 unless told otherwise, while `localhost` often gives IPv6 first.
  const target = found.find(({ family }) => family === 4) ?? found[0];
  if (!target) throw new Error(`${agent.host} has no address`);
  const socket = createSocket(target.family === 6 ? "udp6" : "udp4");
  let fail: (error: Error) => void = () => {};
  socket.on("error", (error) => fail(error));
  try {
    for (const datagram of pack(lines)) {
      await new Promise<void>((resolve, reject) => {
        fail = reject;
        socket.send(datagram, agent.port, target.address, (error) => (error ? reject(error) : resolve()));
      });
    }
  } finally {
    socket.close();
  }
}

function* pack(lines: readonly string[]): Generator<string> {
  let batch: string[] = [];
  let bytes = 0;
  for (const line of lines) {
    const size = Buffer.byteLength(line) + 1;
    if (batch.length > 0 && bytes + size > MAX_DATAGRAM_BYTES) {
      yield batch.join("\n");
      [batch, bytes] = [[], 0];
    }
    batch.push(line);
    bytes += size;
  }
  if (batch.length > 0) yield batch.join("\n");
}
