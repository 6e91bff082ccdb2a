import { many } from "./rig.ts";

/** Quick, slow, delayed and urgent jobs, many of which fail twice first, and a few of which always fail. */
export function mixedJobs(dice, count) {
  return many(count).map(() => {
    const failures = dice.pick([0, 0, 0, 0, 2, 2, 3]);
    return {
      name: "work",
      data: { failures, ms: dice.pick([0, 0, 5, 40]) },
      ...dice.pick([{}, {}, { delaySeconds: 0.1 }, { priority: dice.between(1, 3) }]),
      expect: failures === 3 ? { error: /^attempt 3 went wrong$/ } : {},
    };
  });
}

/** Runs `faults` while a producer sends mixed jobs to whichever of `urls()` it likes. */
export async function underTraffic(ledger, dice, urls, faults) {
  const own = dice.split();
  let isOver = false;
  const producing = (async () => {
    while (!isOver) {
      await ledger.offer(own.pick(urls()), mixedJobs(own, own.between(1, 6)));
      await own.dawdle(80);
    }
  })();
  const over = faults().finally(() => {
    isOver = true;
  });
  await Promise.all([over, producing]);
}
