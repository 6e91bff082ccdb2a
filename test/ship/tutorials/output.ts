// Compares the output that a tutorial shows with what a terminal printed. In the shown output, "…" stands for the rest of a line, or
// on a line of its own for any lines.

/** What differs from one run to the next. All else must be as shown, except for the width of spaces. */
const VARYING: Record<string, RegExp> = {
  redisPrefix: /^\d+:M \d+ \w+ \d+ [\d:.]+/g,
  redisTransport: /(?<=Ready to accept connections)( tcp)?$/g,
  time: /(\d{4}-\d\d-\d\dT)?\d\d:\d\d:\d\d(\.\d+Z)?/g,
  home: /(?<=sqlite:)\S+(?=\/my-\w+\/)/g,
  jobId: /\b\d+-[\da-f]{12}\b/g,
  hostId: /(?<=host=| on )\S+-\d+-[\da-f]{4}\b/g,
  measuredSeconds: /(?<=(for|after) )[\d.]+ (s|min)\b/g,
  shareOnTime: /[\d.]+%/g,
  // The speed and the size of the machine decide these.
  backlog: /\d+ jobs? waiting(?=, the oldest)|with \d+ workers?|\d+ of the \d+(?= it needs)/g,
  stepBetweenCounts: /\b[1-9]\d* → [1-9]\d* workers?: .+/g,
  firstProcesses: /(?<=\[emails\] 0 → )[1-9]\d* workers?: .+/g,
  lastCount: /\b[1-9]\d*(?= → 0 workers)/g,
};

function linesOf(output: string): string[] {
  const mask = (line: string) =>
    Object.entries(VARYING).reduce((masked, [name, pattern]) => masked.replace(pattern, `<${name}>`), line);
  const lines = output.split("\n").map((line) => mask(line.trim().replace(/\s+/g, " ")));
  // Any number of steps in a row count as one.
  return lines.filter((line, index) => line && !(line.endsWith("<stepBetweenCounts>") && line === lines[index - 1]));
}

const ANY_LINES = "(?:.*\\n)*?";

const patternOf = (line: string) =>
  line === "…" ? ANY_LINES : `${line.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&").replace(/…$/, ".*")}\\n`;

function matches(printed: string, pattern: string): boolean {
  return new RegExp(pattern).test(`${linesOf(printed).join("\n")}\n`);
}

/** Whether a command printed what is shown, and nothing else. */
export const isAsShown = (printed: string, shown: string) =>
  matches(printed, `^${linesOf(shown).map(patternOf).join("")}$`);

/** Whether a log has the shown lines in their order. Other lines may come between them. */
export const hasShownLines = (printed: string, shown: string) =>
  matches(printed, `(?:^|\\n)${linesOf(shown).map(patternOf).join(ANY_LINES)}`);
