import type { z } from "zod";
import type { Need } from "./guard.ts";

/** What a route's middleware says about it. /openapi.json is read from these, so it cannot drift from the routes. */
export interface Description {
  /** The operation's id. */
  name: string;
  summary: string;
  need: Need;
  /** 200 unless given. */
  status?: number;
  /** A JSON reply's schema, or the media type of another kind of reply. */
  reply?: z.ZodType | string;
  /** By name: what each request header means. */
  headers?: Record<string, string>;
  query?: z.ZodType;
  /** A JSON body's schema, or the media type of another kind of body. */
  body?: z.ZodType | string;
}

const descriptions = new WeakMap<object, Partial<Description>>();

export function described<Middleware extends object>(middleware: Middleware, part: Partial<Description>): Middleware {
  descriptions.set(middleware, part);
  return middleware;
}

export function descriptionOf(middleware: object): Partial<Description> | undefined {
  return descriptions.get(middleware);
}
