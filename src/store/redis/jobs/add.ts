import { setImmediate } from "node:timers";
import { MillraceError } from "../../../model/errors.ts";
import type { NewJob } from "../../../model/job.ts";
import type { Added } from "../../ports.ts";
import { JOBS_A_CALL, type LuaJob, toLuaJob } from "../arguments.ts";
import { decodeId } from "../ids.ts";
import { defineScript } from "../script.ts";
import type { Session } from "../session.ts";
import lua from "./add.lua" with { type: "text" };

interface Reply {
  /** For each job: whether it was stored, or the stored id of the debounced job that it updated. */
  answers?: (boolean | string)[];
  /** Why none of the jobs was added. */
  problem?: string;
  /** An error that Redis raised on the way. */
  failure?: string;
}

interface PendingAdd {
  jobs: readonly NewJob[];
  resolve(added: Added): void;
  reject(error: unknown): void;
}

const ADD = defineScript(lua)<{ lists: LuaJob[][] }, Reply[]>("add", { isBulky: true });
/** Adds share a call only while their data stays below this length. */
const SHARED_CHARACTERS = 256 * 1024;

/**
 * Lets the adds of one turn of the event loop share a script call, and so one sync of Redis's disk. `onSent` hears of
 * the jobs of each call once it is on its way.
 */
export function createAdder(session: Session, onSent: (jobs: readonly NewJob[]) => void) {
  const pending: PendingAdd[] = [];

  function flush(): void {
    for (const group of toGroups(pending.splice(0))) {
      send(session, group).catch((error) => {
        for (const add of group) add.reject(error);
      });
      onSent(group.flatMap((add) => add.jobs));
    }
  }

  return {
    add: (jobs: readonly NewJob[]) =>
      new Promise<Added>((resolve, reject) => {
        if (pending.push({ jobs, resolve, reject }) === 1) setImmediate(flush);
      }),
    /** Sends the adds that wait for the end of this turn. */
    flush,
  };
}

/** One add is never split, since it is all or none. One that is past a bound by itself goes alone. */
function toGroups(adds: PendingAdd[]): PendingAdd[][] {
  const groups: PendingAdd[][] = [];
  let room = { jobs: -1, characters: 0 };
  for (const add of adds) {
    const characters = add.jobs.reduce((sum, job) => sum + job.dataJson.length, 0);
    if (add.jobs.length > room.jobs || characters > room.characters) {
      groups.push([]);
      room = { jobs: JOBS_A_CALL, characters: SHARED_CHARACTERS };
    }
    groups.at(-1)?.push(add);
    room.jobs -= add.jobs.length;
    room.characters -= characters;
  }
  return groups;
}

async function send(session: Session, group: PendingAdd[]): Promise<void> {
  const nowMs = session.nowMs();
  const attachments: string[] = [];
  const lists = group.map(({ jobs }) => jobs.map((job) => toLuaJob(job, nowMs, attachments)));
  const { reply } = await session.exchange(ADD, { lists }, attachments);
  for (const [index, add] of group.entries()) {
    const { answers = [], problem, failure } = reply[index] ?? {};
    if (problem) add.reject(new MillraceError("conflict", problem));
    else if (failure) add.reject(session.unavailable(`is unavailable: ${failure}`));
    else add.resolve(toAdded(add.jobs, lists[index] ?? [], answers));
  }
}

function toAdded(newJobs: readonly NewJob[], sent: LuaJob[], answers: (boolean | string)[]): Added {
  const ids = sent.map(({ id }, index) => {
    const answer = answers[index];
    return typeof answer === "string" ? decodeId(answer) : (newJobs[index]?.id ?? id);
  });
  return { ids, added: answers.map(Boolean) };
}
