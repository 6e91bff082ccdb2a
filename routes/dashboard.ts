import { type Context, Hono } from "hono";
import { etag } from "hono/etag";
import { MillraceError } from "../src/model/errors.ts";

/** The browser asks each time whether a file has changed, so an upgrade never mixes old modules with new. */
const HEADERS = { "Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin" };

/** Static files only: they are served without a token, and read when someone first asks for them. */
export function dashboardRoutes(): Hono {
  const app = new Hono();
  app.get("/", servePage);
  // An empty last segment: under a prefix, Hono takes `/` to mean `/prefix` alone, and not `/prefix/`.
  app.get("/:end{$}", servePage);
  app.get("/_dashboard/:file", etag(), async (c) => {
    const { loadAssets } = await import("./dashboard/assets.ts");
    const script = (await loadAssets()).scripts.get(c.req.param("file"));
    if (script === undefined) throw new MillraceError("not-found", "the dashboard has no such file");
    return c.body(script, 200, { ...HEADERS, "Content-Type": "text/javascript; charset=utf-8" });
  });
  return app;
}

async function servePage(c: Context): Promise<Response> {
  const { buildPage } = await import("./dashboard/page.ts");
  const { html, policy } = await buildPage();
  return c.html(html, 200, { ...HEADERS, "Content-Security-Policy": policy });
}
