import type { NewJob } from "../../../model/job.ts";
import type { Added } from "../../ports.ts";
import { type Calls, MAX_INBOX_STEPS } from "./calls.ts";
import { type InboxRow, type NewRows, toNewRows } from "./new-rows.ts";
import { fromStored } from "./text.ts";

/** A longer list goes straight to its source, so that it is not written twice. */
const MAX_INBOX_JOBS = 100;

/** What `admit` of sql/adding/add.ts says of one source's rows. */
type Admitted = { added: boolean[]; mergedIds: (string | null)[] };

/** Jobs go through the inbox, and so wait for nobody, unless the answer depends on what the store holds. */
export async function addJobs(calls: Calls, jobs: readonly NewJob[]): Promise<Added> {
  if (jobs.length === 0) return { ids: [], added: [] };
  const news = toNewRows(jobs);
  const needsLock = jobs.length > MAX_INBOX_JOBS || jobs.some(({ id, debounce }) => id !== undefined || debounce);
  if (!needsLock) return appendRows(news, (json) => calls.changeEarly<boolean[]>("add_to_inbox", [json]));
  return (
    (await addUnderLock(calls, news)) ?? appendRows(news, (json) => calls.change<boolean[]>("add_to_inbox", [json]))
  );
}

/** Undefined if an inbox is too long to take in first. The jobs must then queue behind it. */
async function addUnderLock(calls: Calls, { ids, rows }: NewRows): Promise<Added | undefined> {
  const bySource = Map.groupBy(rows.entries(), ([, { source }]) => source);
  const lists = [...bySource.values()];
  const values = [[...bySource.keys()], JSON.stringify(lists.map((list) => list.map(([, row]) => row)))];
  for (let step = 0; step < MAX_INBOX_STEPS; step++) {
    const answers = await calls.changeEarly<Admitted[] | null>("add", values);
    if (!answers) continue;
    const added = ids.map(() => false);
    for (const [nth, answer] of answers.entries()) {
      for (const [at, [index]] of (lists[nth] ?? []).entries()) {
        const mergedId = answer.mergedIds[at];
        if (mergedId) ids[index] = fromStored(mergedId);
        if (index < ids.length) added[index] = Boolean(mergedId || answer.added[at]);
      }
    }
    return { ids, added };
  }
}

/**
 * Adds jobs inside the caller's open transaction, with one statement that takes text and answers with one text column.
 * `added` is false where the transaction can see that the id is known, or the list has had it already. Where it is true, the
 * job is judged again once the transaction has committed: its id may be taken by then, or it may be debounced into another
 * job, which keeps its own id.
 */
export async function addInTransaction(
  query: (text: string, values: string[]) => Promise<readonly unknown[]>,
  schema: string,
  jobs: readonly NewJob[],
): Promise<Added> {
  if (jobs.length === 0) return { ids: [], added: [] };
  return appendRows(toNewRows(jobs), async (json) => {
    const [row] = await query(`SELECT ${schema}.enqueue_checked($1) AS added`, [json]);
    return JSON.parse(String(Object.values(row ?? {})[0]));
  });
}

async function appendRows({ ids, rows }: NewRows, append: (json: string) => Promise<boolean[]>): Promise<Added> {
  const seen = new Set<string>();
  const withoutRepeat = (row: InboxRow): InboxRow => {
    const name = `${row.source} ${row.id}`;
    const isRepeat = seen.has(name) && !row.replaces;
    seen.add(name);
    return isRepeat ? { ...row, data: undefined } : row;
  };
  const added = await append(JSON.stringify(rows.map(withoutRepeat)));
  return { ids, added: added.slice(0, ids.length) };
}
