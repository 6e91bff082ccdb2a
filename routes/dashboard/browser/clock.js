/** The Date header counts whole seconds, so a smaller difference is noise. */
const MIN_SKEW_MS = 2500;

let skewMs = 0;

/** The server's time, so that "2 min ago" is right on a laptop whose clock is not. */
export const nowMs = () => Date.now() + skewMs;

/** @param {string | null} dateHeader */
export function noteServerTime(dateHeader) {
  const offMs = Date.parse(dateHeader ?? "") + 500 - nowMs();
  if (Math.abs(offMs) > MIN_SKEW_MS) skewMs += offMs;
}
