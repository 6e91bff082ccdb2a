// Runs commands in a real terminal, because millrace logs JSON anywhere else, and because Ctrl-C is a terminal's doing.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { stripVTControlCharacters } from "node:util";
import { folder } from "../../support/basics.ts";

/** What a shell keeps from one command to the next. */
export interface Shell {
  cwd: string;
  env: Record<string, string | undefined>;
}

const CTRL_C = "\x03";

/** Long enough for an install with an empty cache. It is under a test's own limit, so that a hang still ends in the clean-up. */
const COMMAND_LIMIT_MS = 200_000;

export type Terminal = ReturnType<typeof openTerminal>;

export function openTerminal(commands: string, { cwd, env }: Shell) {
  const chunks: Uint8Array[] = [];
  const allRead = Promise.withResolvers<void>();
  // The shell outlasts the signals, as an interactive one does, so that its command can stop in its own time.
  const child = Bun.spawn(["sh", "-ec", `trap : INT TERM\n${commands}`], {
    cwd,
    env,
    terminal: { cols: 160, data: (_, chunk) => chunks.push(chunk.slice()), exit: () => allRead.resolve() },
  });
  const exited = Promise.all([child.exited, allRead.promise]).then(([code]) => {
    child.terminal.close();
    return code;
  });
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  return {
    exited,
    isRunning,
    /** What stands on the screen, without colours, overwritten text and the echo of Ctrl-C. */
    printed: () =>
      stripVTControlCharacters(Buffer.concat(chunks).toString())
        .replace(/\r+\n/g, "\n")
        .replace(/[^\n]*\r|\^C/g, ""),
    pressCtrlC: () => child.terminal.write(CTRL_C),
    /** Asks politely, since a manager that is killed leaves its workers running. */
    async close() {
      if (isRunning()) process.kill(-child.pid, "SIGTERM");
      await exited;
    },
  };
}

/** Runs commands that must succeed, and resolves to their output. A `cd`, or a new PATH, stays in force in `shell`. */
export async function runIn(shell: Shell, commands: string): Promise<string> {
  const stateFile = join(folder(), "state");
  const terminal = openTerminal(`${commands}\nprintf '%s\\n' "$PWD" "$PATH" > '${stateFile}'`, shell);
  const timer = setTimeout(terminal.close, COMMAND_LIMIT_MS);
  const code = await terminal.exited;
  clearTimeout(timer);
  assert.equal(code, 0, `${commands}\n${terminal.printed()}`);
  const [cwd, PATH] = readFileSync(stateFile, "utf8").split("\n");
  Object.assign(shell, { cwd, env: { ...shell.env, PATH } });
  return terminal.printed();
}
