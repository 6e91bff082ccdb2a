import { Buffer } from "node:buffer";
import type { HonoRequest } from "hono";
import { HTTPException } from "hono/http-exception";
import { MillraceError, messageOf } from "../../src/model/errors.ts";
import { nestsDeeperThan } from "../../src/model/json/json.ts";
import { checkNumbers } from "../../src/model/json/numbers.ts";
import { MAX_JSON_DEPTH, MAX_REQUEST_BYTES, SMALL_BODY_BYTES } from "../../src/model/limits.ts";
import type { Clock } from "../../src/util/clock.ts";
import { decodeText } from "../../src/util/text.ts";

export const BODY_LIMIT_SECONDS = 60;
/** Large bodies that are still arriving hold this much at most between them. */
export const ARRIVING_BYTES = 4 * MAX_REQUEST_BYTES;

/** A job's data starts up to three levels down: within the job, within the list, within a batch. */
const MAX_BODY_DEPTH = MAX_JSON_DEPTH + 3;

/** Reads a body as JSON, whatever the Content-Type says: `curl -d` calls it a form. */
export function readJson(bytes: Uint8Array): unknown {
  const text = decodeText(bytes).trim() || "{}";
  if (nestsDeeperThan(text, MAX_BODY_DEPTH)) {
    throw new MillraceError("invalid", `the body nests more than ${MAX_JSON_DEPTH} levels deep`);
  }
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new MillraceError("usage", `the body is not JSON: ${messageOf(error).slice(0, 200)}`);
  }
  checkNumbers(text);
  return value;
}

/** Gives a function that reads a request's body within the limits of size, time and memory. */
export function createBodyReader(clock: Clock): (req: HonoRequest, maxBytes?: number) => Promise<Uint8Array> {
  let arrivingBytes = 0;
  return async (req, maxBytes = SMALL_BODY_BYTES) => {
    if (req.method === "GET" || req.method === "HEAD") return new Uint8Array();
    // In a user's own app, their middleware may have read it first.
    const request = req.raw.bodyUsed
      ? new Request(req.url, { method: "POST", body: await req.arrayBuffer() })
      : req.raw;
    const { headers } = request;
    const statedBytes = Number(headers.get("Content-Length") ?? Number.NaN);
    if (statedBytes > maxBytes) throw tooLarge(maxBytes);
    if (!/^(identity)?$/i.test(headers.get("Content-Encoding") ?? "")) {
      throw new HTTPException(415, { message: "send the body uncompressed, with no Content-Encoding" });
    }
    if (statedBytes <= SMALL_BODY_BYTES && !headers.has("Transfer-Encoding"))
      return readWhole(request, maxBytes, clock);
    const reader = request.body?.getReader();
    if (!reader) return new Uint8Array();
    const chunks: Uint8Array[] = [];
    let bytes = 0;
    // Releasing the reader rejects the pending read and, unlike cancelling it, leaves the connection for the reply.
    let isLate = false;
    const cancelTimer = clock.after(BODY_LIMIT_SECONDS * 1000, () => {
      isLate = true;
      reader.releaseLock();
    });
    try {
      for (let part = await reader.read(); !part.done; part = await reader.read()) {
        bytes += part.value.length;
        arrivingBytes += part.value.length;
        if (bytes > maxBytes) throw tooLarge(maxBytes);
        // Small bodies always pass, so that an operator can steer during a flood.
        if (bytes > SMALL_BODY_BYTES && arrivingBytes > ARRIVING_BYTES) {
          throw new MillraceError("busy", "too many large requests are arriving at once; try again shortly");
        }
        chunks.push(part.value);
      }
      return Buffer.concat(chunks);
    } catch (error) {
      if (error instanceof MillraceError) throw error;
      throw isLate ? tooLate() : cutShort();
    } finally {
      cancelTimer();
      arrivingBytes -= bytes;
    }
  };
}

/** For a small body of a stated length, which needs no counting as it arrives. A stream costs more than such a body does. */
function readWhole(request: Request, maxBytes: number, clock: Clock): Promise<Uint8Array> {
  return new Promise((resolve, reject) => {
    const cancelTimer = clock.after(BODY_LIMIT_SECONDS * 1000, () => reject(tooLate()));
    request.arrayBuffer().then(
      (body) => {
        cancelTimer();
        // An app that mounts the routes may have replaced the body and kept the header.
        if (body.byteLength > maxBytes) reject(tooLarge(maxBytes));
        else resolve(new Uint8Array(body));
      },
      () => {
        cancelTimer();
        reject(cutShort());
      },
    );
  });
}

function tooLate(): HTTPException {
  return new HTTPException(408, { message: `the body did not arrive within ${BODY_LIMIT_SECONDS} s` });
}

function cutShort(): MillraceError {
  return new MillraceError("usage", "the connection ended before the body did");
}

function tooLarge(maxBytes: number): MillraceError {
  return new MillraceError("too-large", `the body is past this route's limit of ${maxBytes} bytes`);
}
