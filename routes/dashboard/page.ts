import { createHash } from "node:crypto";
import { loadAssets } from "./assets.ts";

/** Only the browser knows the page's real address, since a proxy may strip a prefix; and it may lack its last slash. */
const START = `import(location.origin + location.pathname.replace(/[/]?$/, "/") + "_dashboard/main.js").catch(() => {
  document.getElementById("app").textContent = "The dashboard's files did not load. Trying again…";
  setTimeout(() => location.reload(), 5000);
});`;

const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16"><rect width="16" height="16" rx="4" fill="#0b6bcb"/>
<path d="M4 12V8M8 12V4M12 12V6" stroke="#fff" stroke-width="2"/></svg>`;

/** The page, and the Content-Security-Policy that lets nothing else run in it or be reached from it. */
export async function buildPage(): Promise<{ html: string; policy: string }> {
  const { styles } = await loadAssets();
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>millrace</title>
<link rel="icon" href="data:image/svg+xml,${encodeURIComponent(ICON)}">
<style>${styles}</style>
<noscript>The dashboard needs JavaScript. On the command line, try: millrace status</noscript>
<div id="app"></div>
<script type="module">${START}</script>
</html>
`;
  const policy = [
    "default-src 'none'",
    `script-src 'self' ${hashOf(START)}`,
    `style-src ${hashOf(styles)}`,
    "connect-src 'self'",
    "img-src data:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ];
  return { html, policy: policy.join("; ") };
}

/** A browser turns CRLF into LF before it hashes, and a checkout on Windows may have CRLF. */
function hashOf(text: string): string {
  return `'sha256-${createHash("sha256").update(text.replaceAll("\r\n", "\n")).digest("base64")}'`;
}
