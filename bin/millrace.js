#!/usr/bin/env bun
// Bun runs the source, so a checkout and a git install need no build. Deno refuses TypeScript in an installed package.
import { existsSync } from "node:fs";

const isCheckout = existsSync(new URL("../deno.json", import.meta.url));
const entry = "Bun" in globalThis || ("Deno" in globalThis && isCheckout) ? "src/cli/main.ts" : "dist/src/cli/main.js";
await import(new URL(`../${entry}`, import.meta.url).href);
