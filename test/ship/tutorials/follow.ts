// Does what a tutorial tells its reader to do, and checks each output that it shows.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort, until } from "../../support/basics.ts";
import { hasShownLines, isAsShown } from "./output.ts";
import { stepsOf } from "./steps.ts";
import { openTerminal, runIn, type Shell, type Terminal } from "./terminal.ts";

const DEFAULT_PORT = "7460";
const REDIS_PORT = "6390";
const STEP_LIMIT_SECONDS = 90;

/** `addPackage` holds the commands that add millrace to the tutorial's project, where it is not on the PATH already. */
export async function follow(markdown: string, { cwd, env }: Shell, addPackage = ""): Promise<void> {
  const ports = { [DEFAULT_PORT]: String(await freePort()), [REDIS_PORT]: String(await freePort()) };
  const steps = stepsOf(markdown.replace(/\b\d{4}\b/g, (number) => ports[number] ?? number));
  const shell = { cwd, env: { ...env, MILLRACE_PORT: ports[DEFAULT_PORT] } };
  const terminals = new Map<string, Terminal>();
  try {
    for (const step of steps) {
      if (step.kind === "addPackage") await runIn(shell, addPackage);
      else if (step.kind === "save") writeFileSync(join(shell.cwd, step.file), step.text);
      else if (step.kind === "run") await run(step, shell);
      else if (step.kind === "see") await see(terminals.get(step.terminal), step.shown);
      else if (step.kind === "interrupt") await interrupt(terminals.get(step.terminal));
      else {
        assert.ok(!terminals.get(step.terminal)?.isRunning(), `${step.terminal} is still running`);
        terminals.set(step.terminal, openTerminal(step.commands, shell));
      }
    }
    for (const [name, terminal] of terminals) assert.ok(!terminal.isRunning(), `the tutorial leaves ${name} running`);
  } finally {
    for (const terminal of [...terminals.values()].reverse()) await terminal.close();
  }
}

const difference = (shown: string, printed: string) => `The tutorial shows:\n${shown}\nThe terminal has:\n${printed}`;

async function run({ commands, shown, repeats }, shell: Shell): Promise<void> {
  const deadlineMs = performance.now() + (repeats ? STEP_LIMIT_SECONDS * 1000 : 0);
  for (;;) {
    const printed = await runIn(shell, commands);
    if (shown === undefined || isAsShown(printed, shown)) return;
    assert.ok(performance.now() < deadlineMs, difference(shown, printed));
  }
}

async function see(terminal: Terminal, shown: string): Promise<void> {
  const isThere = () => hasShownLines(terminal.printed(), shown);
  // The assertion below says more than a time-out would.
  await until(() => isThere() || !terminal.isRunning(), STEP_LIMIT_SECONDS).catch(() => {});
  assert.ok(isThere(), difference(shown, terminal.printed()));
}

async function interrupt(terminal: Terminal): Promise<void> {
  assert.ok(terminal.isRunning(), terminal.printed());
  terminal.pressCtrlC();
  assert.equal(await terminal.exited, 0, terminal.printed());
}
