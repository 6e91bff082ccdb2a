export const LOG_LEVELS = ["error", "warn", "info", "debug", "trace"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** `-v` adds `debug`, and `-vv` adds `trace`. */
export type Logger = Record<LogLevel, (message: string, fields?: Record<string, unknown>) => void>;

const ignore = () => {};
export const silentLogger: Logger = { error: ignore, warn: ignore, info: ignore, debug: ignore, trace: ignore };
