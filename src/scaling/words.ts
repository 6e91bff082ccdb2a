/** A number as a person would say it: `0.025`, `1.5`, `38`, `1204`. */
export function roughly(amount: number): string {
  return String(amount >= 10 ? Math.round(amount) : Number(amount.toPrecision(2)));
}

export function seconds(amount: number): string {
  return `${roughly(amount)} s`;
}

/** `1 job waits`, `2 jobs wait`. */
export function jobsWait(waiting: number): string {
  return waiting === 1 ? "1 job waits" : `${waiting} jobs wait`;
}

export const NO_WORK = "No job is waiting or running.";
