/** Jobs in order of arrival, the first at second 0. Both arrays have one entry a job. */
export interface Trace {
  arrivalSeconds: Float64Array;
  durationSeconds: Float64Array;
}
