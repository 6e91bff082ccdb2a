// Leaves millrace's own frames out of a job's stack. The job may have run on another machine, under another runtime or
// release, so a frame is judged by its text. A frame that could be the user's stays.
import { fileURLToPath } from "node:url";
import { isInBinary } from "../../runtime/runtime.ts";
import { count } from "../../util/text.ts";

const FRAME = /^\s+at /;
/** A place inside Bun, Deno or Node, or a built-in function, which has no file. */
const IN_RUNTIME = /[ (](?:node|ext|bun|internal|native):\S*$|\((?:<anonymous>|native|unknown|index \d+|:0)[:\d]*\)$/;
/** millrace or Piscina as an installed package: in node_modules, in Deno's cache, or in Bun's. */
const IN_PACKAGE =
  /\/(?:node_modules\/(?:millrace|piscina)|npm\/[^/]+\/(?:millrace|piscina)\/\d[^/]*|(?:millrace|piscina)@\d[^/]*@@[^/]*)\/(?!(?:node_modules|examples)\/)/;
/**
 * A binary's files have no telling names, and some may hold the user's code. The one with these functions of workers/attempt.ts
 * is millrace's.
 */
const CALLER_IN_BINARY =
  /^\s+at (?:async )?(?:asCaller|dropIfThrown|callInScope) \((\/\$bunfs\/root\/chunk-\w+\.js):/gm;
/** This copy of millrace, which may be a checkout and no installed package. A frame names it by path or by URL. */
const OWN_FOLDERS = isInBinary(fileURLToPath(import.meta.url))
  ? []
  : ["../../", "../../../workers/"]
      .map((path) => new URL(path, import.meta.url))
      .flatMap((url) => [url.href, fileURLToPath(url)]);

/** The stack's lines, without millrace's frames, and without the runtime's unless the user's code called them. */
export function userLinesOf(stack: string): string[] {
  const ownPlaces = [...OWN_FOLDERS, ...[...stack.matchAll(CALLER_IN_BINARY)].flatMap(([, file]) => file ?? [])];
  const isOwn = (frame: string) =>
    IN_PACKAGE.test(frame.replaceAll("\\", "/")) ||
    ownPlaces.some((place) => frame.includes(`(${place}`) || frame.includes(` ${place}`));
  const kept: string[] = [];
  let isCalledByUser = false;
  // From the bottom up, since a frame's caller is below it.
  for (const line of stack.split("\n").reverse()) {
    const isFrame = FRAME.test(line);
    if (!isFrame) isCalledByUser = false;
    else if (!IN_RUNTIME.test(line)) isCalledByUser = !isOwn(line);
    if (!isFrame || isCalledByUser) kept.push(line);
  }
  return kept.reverse();
}

/** The stack as `jobs show` prints it. */
export function describeStack(stack: string): string {
  const lines = userLinesOf(stack);
  const leftOut = stack.split("\n").length - lines.length;
  const note = `(and ${count(leftOut, "frame")} in millrace or the runtime; --json has the whole stack)`;
  return [...lines, ...(leftOut > 0 ? [note] : [])].join("\n");
}
