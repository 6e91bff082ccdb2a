// Requests to the API server, over node:http(s): unlike `fetch`, that takes a private authority in the same way on every runtime.
import { Buffer } from "node:buffer";
import http from "node:http";
import https from "node:https";
import { z } from "zod";
import { type ErrorKind, MillraceError, messageOf } from "../../model/errors.ts";
import { type Clock, systemClock, withinLimit } from "../../util/clock.ts";
import { clip, printable } from "../../util/text.ts";
import type { Access } from "./access.ts";

const REQUEST_LIMIT_MS = 4500;
const MAX_REPLY_MB = 64;
const MAX_RETRY_AFTER_SECONDS = 30;

export interface ApiRequest<Reply> {
  method: "GET" | "POST" | "PATCH";
  path(namespace: string): string;
  query?: Record<string, string>;
  /** With PATCH, a JSON merge patch. */
  body?(namespace: string): unknown;
  reply: z.ZodType<Reply>;
}

interface RawReply {
  status: number;
  retryAfterSeconds: number;
  text: string;
}

const failureSchema = z.object({ message: z.string() });

/** What a refusal means, and what to do about it. */
const REFUSALS: Record<number, [kind: ErrorKind, advice: string]> = {
  401: ["unauthorized", "give the fleet a token that has not expired"],
  403: ["forbidden", "bind the Role of docs/guides/kubernetes.md to this account"],
  404: ["not-found", "check the fleet's deployment and namespace"],
};

export type Api = ReturnType<typeof openApi>;

export function openApi(readAccess: () => Promise<Access>, clock: Clock) {
  const agents = { http: new http.Agent({ keepAlive: true }), https: new https.Agent({ keepAlive: true }) };
  /** The server has asked for no request before this time. */
  let quietUntilMs = Number.NEGATIVE_INFINITY;

  /** Rejects with an error that names the cause and never holds the token. */
  async function call<Reply>(request: ApiRequest<Reply>): Promise<Reply> {
    const access = await withinLimit(systemClock, REQUEST_LIMIT_MS, readAccess()).catch((error: unknown) => {
      throw error instanceof MillraceError ? error : new MillraceError("unavailable", `no token: ${messageOf(error)}`);
    });
    const failure = (kind: ErrorKind, problem: string) => {
      const safe = access.token ? problem.replaceAll(access.token, "[token]") : problem;
      return new MillraceError(kind, `Kubernetes at ${access.url} ${printable(clip(safe, 600))}`);
    };
    if (clock.elapsedMs() < quietUntilMs) throw failure("busy", "has asked for fewer requests");

    const { status, retryAfterSeconds, text } = await send(access, request).catch((error: unknown) => {
      const problem = messageOf(error);
      const advice = /certificate|issuer/i.test(problem) ? "; check the fleet's caFile, and the name in its url" : "";
      throw failure("unavailable", `cannot be asked: ${problem}${advice}`);
    });
    if (status === 429) quietUntilMs = clock.elapsedMs() + Math.min(retryAfterSeconds, MAX_RETRY_AFTER_SECONDS) * 1000;
    const json = parseJson(text);
    if (status < 200 || status > 299) {
      const said = failureSchema.safeParse(json).data?.message;
      const [kind, advice] = REFUSALS[status] ?? ["unavailable"];
      throw failure(kind, `answered ${status}${said ? `: ${said}` : ""}${advice ? `; ${advice}` : ""}`);
    }
    const parsed = request.reply.safeParse(json);
    if (parsed.success) return parsed.data;
    throw failure(
      "invalid",
      `gave a reply to ${request.path(access.namespace)} that is not an API server's; check the url`,
    );
  }

  function send({ url, namespace, token, ca }: Access, request: ApiRequest<unknown>): Promise<RawReply> {
    const { method, query } = request;
    const address = `${url}${request.path(namespace)}${query ? `?${new URLSearchParams(query)}` : ""}`;
    const body = request.body && JSON.stringify(request.body(namespace));
    const headers = {
      accept: "application/json",
      "user-agent": "millrace",
      ...(token && { authorization: `Bearer ${token}` }),
      ...(body && { "content-type": method === "PATCH" ? "application/merge-patch+json" : "application/json" }),
    };
    const outgoing = /^https:/i.test(url)
      ? https.request(address, { method, headers, ca, agent: agents.https })
      : http.request(address, { method, headers, agent: agents.http });
    const answered = new Promise<RawReply>((resolve, reject) => {
      outgoing.on("error", reject).on("response", (response) => resolve(readReply(response)));
      outgoing.end(body);
    });
    return withinLimit(systemClock, REQUEST_LIMIT_MS, answered).catch((error: unknown) => {
      outgoing.destroy();
      throw error;
    });
  }

  return {
    call,
    close(): void {
      agents.http.destroy();
      agents.https.destroy();
    },
  };
}

async function readReply(response: http.IncomingMessage): Promise<RawReply> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response) {
    bytes += chunk.length;
    if (bytes > MAX_REPLY_MB * 2 ** 20) throw new Error(`its reply is over ${MAX_REPLY_MB} MiB`);
    chunks.push(chunk);
  }
  const retryAfterSeconds = Number(response.headers["retry-after"]) || 1;
  return { status: response.statusCode ?? 0, retryAfterSeconds, text: Buffer.concat(chunks).toString() };
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
