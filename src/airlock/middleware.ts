import type { Context, MiddlewareHandler } from "hono";
import { Scope, type ScopeOptions } from "./scope.ts";

export interface MiddlewareOptions extends ScopeOptions {
  /** Asked once the response is ready. By default: no error was thrown, and the status is below 400. */
  shouldFlush?: (context: Context) => boolean | Promise<boolean>;
}

// Hono turns a thrown error into a response before middleware resumes, and `onError` may give that any status.
const succeeded = (context: Context) => !context.error && context.finalized && context.res.status < 400;

/**
 * Hono middleware that gives each request a scope, and flushes it before the response is sent.
 *
 * @example
 * app.use(airlockMiddleware({ executor: queueExecutor(client, { queue: "emails" }) }));
 */
export function airlockMiddleware({ shouldFlush = succeeded, ...options }: MiddlewareOptions = {}): MiddlewareHandler {
  return (context, next) =>
    new Scope(options).run(async (scope) => {
      await next();
      if (!(await shouldFlush(context)) && scope.state === "open") scope.discard();
    });
}
