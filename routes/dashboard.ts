import { Hono } from "hono";

const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>millrace</title>
<h1>millrace</h1>
<p>See <a href="v1/queues">the queues</a> or <a href="openapi.json">the API's description</a>.</p>
</html>
`;

/** Static files only: they are served without a token. */
export function dashboardRoutes(): Hono {
  return new Hono().get("/", (c) => c.html(PAGE));
}
