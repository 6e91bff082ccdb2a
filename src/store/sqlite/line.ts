import type { Transaction } from "./connection.ts";
import { WAITING } from "./schema.ts";

const JOIN = "INSERT OR FAIL INTO line SELECT source, priority, due, seq FROM jobs";
const JOIN_ONE = `${JOIN} WHERE seq = ?`;
const JOIN_LISTED = `${JOIN} WHERE seq IN (SELECT value FROM json_each(?))`;
const JOIN_NEW = `${JOIN} WHERE seq > ? AND state = ${WAITING}`;
const LEAVE =
  "DELETE FROM line WHERE (source, rank, at, seq) = (SELECT source, priority, due, seq FROM jobs WHERE seq = ?)";

/** Puts waiting jobs in the place that their priority and due time give them. */
export function joinLine(tx: Transaction, seqs: readonly number[]): void {
  if (seqs.length > 1) tx.sql.run(JOIN_LISTED, JSON.stringify(seqs));
  else for (const seq of seqs) tx.sql.run(JOIN_ONE, seq);
}

/** The same, for the waiting ones among the jobs that have been added since `afterSeq`. */
export function joinLineAfter(tx: Transaction, afterSeq: number): void {
  tx.sql.run(JOIN_NEW, afterSeq);
}

export function leaveLine(tx: Transaction, seq: number): void {
  tx.sql.run(LEAVE, seq);
}
