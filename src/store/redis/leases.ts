import type { JobStore, Lease } from "../ports.ts";
import { leaseArguments, toMs } from "./arguments.ts";
import { bullmq } from "./lua/bullmq.ts";
import { HOLDING } from "./lua/moves.ts";
import { SOURCE } from "./lua/source.ts";
import { defineScript } from "./script.ts";
import type { Session } from "./session.ts";

const RENEW = defineScript<Awaited<ReturnType<JobStore["renew"]>>>(
  SOURCE,
  HOLDING,
  bullmq("extendLock"),
  `
evenWhenFull()
local leaseMs, states = take(), {}
while hasMore() do
  local q, id, token = sourceOf(take()), take(), take()
  local state = "lost"
  if holds(q, id, token) then
    bull.extendLock(q, {token, leaseMs, id}, q.base .. id .. ":lock")
    state = call("HEXISTS", q.base .. id, "mrCancelled") == 1 and "cancelled" or "held"
  end
  states[#states + 1] = state
end
return states`,
);

const REPORT = defineScript<boolean>(
  SOURCE,
  HOLDING,
  bullmq("updateProgress"),
  `
evenWhenFull()
local q, id, token, progress, checkpoint = sourceOf(take()), take(), take(), take(), take()
if not holds(q, id, token) then return false end
if progress ~= "" then bull.updateProgress(q, {id, progress}, q.base .. id) end
if checkpoint ~= "" then call("HSET", q.base .. id, "mrCheckpoint", checkpoint) end
return true`,
);

export async function renew(session: Session, leases: readonly Lease[], leaseSeconds: number) {
  return leases.length === 0 ? [] : session.write(RENEW, [toMs(leaseSeconds), ...leases.flatMap(leaseArguments)]);
}

export function report(session: Session, lease: Lease, update: Parameters<JobStore["report"]>[1]): Promise<boolean> {
  return session.write(REPORT, [...leaseArguments(lease), update.progressJson ?? "", update.checkpointJson ?? ""]);
}
