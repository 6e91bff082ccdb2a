export const QUEUE_NAME = /^(?!\.\.?$)[A-Za-z0-9._-]{1,100}$/;
export const QUEUE_NAME_RULE = "a queue name is 1 to 100 letters, digits, '.', '_' or '-'";
export const MAX_ID_CHARACTERS = 200;
export const MAX_PRIORITY = 2_097_151;
/** For a job's data, result and checkpoint, each as JSON. */
export const MAX_DATA_BYTES = 1024 * 1024;
export const MAX_PROGRESS_BYTES = 4096;
/** For a job's `meta`. The bytes are those of the whole map, as JSON. */
export const MAX_META_KEYS = 32;
export const MAX_META_BYTES = 4096;
export const MAX_JSON_DEPTH = 100;
/** For one request, and for the follow-ups of one attempt. */
export const MAX_REQUEST_JOBS = 10_000;
export const MAX_REQUEST_BYTES = 16 * 1024 * 1024;
/** A body up to this size is never refused for the sake of others. It is also the limit of most routes. */
export const SMALL_BODY_BYTES = 64 * 1024;
/** For lists of jobs and of events. */
export const DEFAULT_PAGE_SIZE = 100;
export const MAX_PAGE_SIZE = 1000;
export const MAX_DELAY_SECONDS = 10 * 365 * 86_400;
export const MAX_TIMEOUT_SECONDS = 24 * 86_400;
export const MAX_TRIES = 10_000;
export const MAX_WORKERS = 10_000;
