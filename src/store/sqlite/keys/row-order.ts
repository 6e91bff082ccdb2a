// Rows lie in the file in order of their numbers, and a commit writes each page that it has touched. Jobs with keys start in
// turns, and not as they came, so in order of arrival the jobs of one claim would each lie on a page of their own. The jobs
// that are added together are therefore numbered in the order in which they are likely to start. That is only a forecast,
// and turns.ts does not go by it: all that a claim needs of the numbers is that they rise within a key.

import type { NewJob } from "../../../model/job.ts";
import type { Transaction } from "../database/transaction.ts";

/** Where a key's next job would stand: behind `round` of its own, and in each round at the key's `turn`. */
interface Forecast {
  round: number;
  turn: number;
}

/**
 * Gives each job its position among the new rows, from 0. Jobs without a key come first, as they came. It gives undefined
 * if all keep their order.
 */
export function rowPositions(tx: Transaction, jobs: readonly NewJob[]): number[] | undefined {
  if (jobs.length < 2 || jobs.every(({ key }) => key === undefined)) return undefined;
  const positions = jobs.map(() => 0);
  const keyedBySource = new Map<string, [index: number, key: string][]>();
  let next = 0;
  jobs.forEach(({ source, key }, index) => {
    if (key === undefined) {
      positions[index] = next++;
      return;
    }
    const keyed = keyedBySource.get(source) ?? [];
    keyed.push([index, key]);
    keyedBySource.set(source, keyed);
  });
  for (const [source, keyed] of keyedBySource) {
    for (const { index } of inStartOrder(tx, source, keyed)) positions[index] = next++;
  }
  return positions;
}

function inStartOrder(tx: Transaction, source: string, keyed: [index: number, key: string][]): { index: number }[] {
  const { keys } = tx.source(source);
  const forecasts = new Map<string, Forecast>();
  const starts = keyed.map(([index, text]) => {
    let forecast = forecasts.get(text);
    if (!forecast) {
      const key = keys.find(text);
      // A new key goes to the back.
      forecast = key ? { round: key.letIn + key.held, turn: key.turn } : { round: 0, turn: keys.turns + 1 + index };
      forecasts.set(text, forecast);
    }
    return { index, round: forecast.round++, turn: forecast.turn };
  });
  return starts.sort((a, b) => a.round - b.round || a.turn - b.turn);
}
