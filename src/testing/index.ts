// `millrace/testing`, for an application's own tests. run-handler.ts runs one handler with no store or worker, effects.ts
// catches what code enqueues, and test-manager.ts runs a whole manager whose cycles the test steps. recorded-events.ts
// keeps a manager's events and waits for them, and virtual-clock.ts is a clock that moves only when told to.

export { type Effects, withEffects } from "./effects.ts";
export { type RecordedEvents, recordEvents } from "./recorded-events.ts";
export { type HandlerRun, type RunOptions, runHandler } from "./run-handler.ts";
export { createTestManager, type TestManager } from "./test-manager.ts";
export { VirtualClock } from "./virtual-clock.ts";
