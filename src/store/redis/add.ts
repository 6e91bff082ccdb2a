import { MillraceError } from "../../model/errors.ts";
import type { NewJob } from "../../model/job.ts";
import { appendJobs } from "./arguments.ts";
import { ADDING, PROMOTING } from "./lua/moves.ts";
import { CHANGES, SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Argument, Session } from "./session.ts";

const ADD = defineScript<string | false>(
  SOURCE,
  CHANGES,
  PROMOTING,
  ADDING,
  `
-- A full Redis judges a script by its first write. This one changes nothing, and is refused then.
call("SET", root, "", "XX")
local jobs, problem = takeJobs()
if problem then return problem end
for _, job in ipairs(jobs) do addJob(job) end
closeAll()`,
);

export async function add(session: Session, jobs: readonly NewJob[]): Promise<string[]> {
  const args: Argument[] = [];
  const ids = appendJobs(args, jobs, session.nowMs());
  const problem = await session.write(ADD, args);
  if (problem) throw new MillraceError("conflict", problem);
  return ids;
}
