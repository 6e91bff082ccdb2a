import type { BatchView, KeyView } from "../../../model/api/views.ts";
import { type StoredBatch, toBatchView } from "../../drivers.ts";
import { defineScript } from "../script.ts";
import type { Session } from "../session.ts";
import lua from "./summaries.lua" with { type: "text" };

const operation = defineScript(lua);
const BATCH = operation<{ source: string; id: string }, StoredBatch | false>("batch");
const OPEN_BATCHES = operation<{ source: string; limit: number }, StoredBatch[] | false>("openBatches");
const BUSIEST_KEYS = operation<{ source: string; limit: number }, Omit<KeyView, "queue">[] | false>("busiestKeys");

export async function batch(session: Session, source: string, id: string): Promise<BatchView | undefined> {
  const stored = await session.read(BATCH, { source, id });
  return stored ? toBatchView(source, stored) : undefined;
}

export async function openBatches(session: Session, source: string, limit: number): Promise<BatchView[]> {
  const found = (await session.read(OPEN_BATCHES, { source, limit })) || [];
  return found.map((stored) => toBatchView(source, stored));
}

export async function busiestKeys(session: Session, source: string, limit: number): Promise<KeyView[]> {
  const found = (await session.read(BUSIEST_KEYS, { source, limit })) || [];
  return found.map(({ key, waiting, held, active }) => ({ key, queue: source, waiting, held, active }));
}
