import type { Unit } from "./units.ts";

/** How to read a trace whose columns or spellings cannot be told from the file. A column is a name, or a number from 1. */
export interface TraceOptions {
  arrivalColumn?: string;
  durationColumn?: string;
  /** With an end column, gives each job's duration. */
  startColumn?: string;
  /** Without a start column, stands in for the arrival: a job arrived its duration before it ended. */
  endColumn?: string;
  /** One duration for every job. */
  durationSeconds?: number;
  timeUnit?: Unit;
  durationUnit?: Unit;
  decimal?: DecimalMark;
  dateOrder?: DateOrder;
  /** Told of each row that was left out and each thing that was assumed. */
  onNote?: (note: string) => void;
}

export type DecimalMark = "point" | "comma";
export type DateOrder = "dmy" | "mdy";
