// Reads the steps of a tutorial from its Markdown. A fenced block is a file to save (`ts file=NAME`, `ts config`), commands to type
// (`sh`) or the output to expect (`text`). What only the prose tells a reader is repeated for the test in an HTML comment:
//
//   <!-- add the package -->            The package's install commands run here, if it is being installed that way.
//   <!-- in NAME's terminal -->         The next commands keep running in that terminal, or the next output appears there.
//   <!-- Ctrl-C in NAME's terminal -->  The command there is interrupted, and must exit cleanly.
//   <!-- repeat until it matches -->    The next commands only look at something that is still settling.

export type Step =
  | { kind: "addPackage" }
  | { kind: "save"; file: string; text: string }
  | { kind: "run"; commands: string; shown?: string; repeats: boolean }
  | { kind: "start"; terminal: string; commands: string }
  | { kind: "see"; terminal: string; shown: string }
  | { kind: "interrupt"; terminal: string };

const COMMENT_OR_BLOCK = /^<!-- (?<comment>.*) -->$|^```(?<tag>.*)\n(?<text>[\s\S]*?)^```$/gm;

/** Throws on a block or comment that it does not know, so that no part of a tutorial goes unchecked. */
export function stepsOf(markdown: string): Step[] {
  const steps: Step[] = [];
  let comment = "";
  for (const { groups = {} } of markdown.matchAll(COMMENT_OR_BLOCK)) {
    const interrupted = /^Ctrl-C in (.+)'s terminal$/.exec(groups.comment ?? "")?.[1];
    if (interrupted) steps.push({ kind: "interrupt", terminal: interrupted });
    else if (groups.comment === "add the package") steps.push({ kind: "addPackage" });
    else if (groups.comment) comment = groups.comment;
    else {
      addBlock(steps, groups.tag, groups.text, comment);
      comment = "";
    }
  }
  return steps;
}

function addBlock(steps: Step[], tag: string, text: string, comment: string): void {
  const last = steps.at(-1);
  const terminal = /^in (.+)'s terminal$/.exec(comment)?.[1];
  const repeats = comment === "repeat until it matches";
  const file = tag === "ts config" ? "millrace.config.ts" : /^ts file=(\S+)$/.exec(tag)?.[1];
  if (comment && !terminal && !repeats) throw new Error(`the comment "${comment}" is no instruction`);
  if (file) steps.push({ kind: "save", file, text });
  else if (tag === "sh" && terminal) steps.push({ kind: "start", terminal, commands: text });
  else if (tag === "sh") steps.push({ kind: "run", commands: text, repeats });
  else if (tag !== "text") throw new Error(`a block tagged "${tag}" is no step`);
  else if (terminal) steps.push({ kind: "see", terminal, shown: text });
  else if (last?.kind === "run" && last.shown === undefined) last.shown = text;
  else if (last && "terminal" in last) steps.push({ kind: "see", terminal: last.terminal, shown: text });
  else throw new Error(`no command gives this output:\n${text}`);
}

/** The `sh` blocks between a heading and the next one. */
export function commandsUnder(markdown: string, heading: string): string[] {
  const section = markdown.split(/^#+ /m).find((each) => each.startsWith(`${heading}\n`)) ?? "";
  const blocks = [...section.matchAll(/^```sh\n([\s\S]*?)^```$/gm)].map(([, commands]) => commands);
  if (blocks.length === 0) throw new Error(`there are no commands under "${heading}"`);
  return blocks;
}
