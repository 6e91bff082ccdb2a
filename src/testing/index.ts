export { type Effects, withEffects } from "./effects.ts";
export { type RecordedEvents, recordEvents } from "./recorded-events.ts";
export { type HandlerRun, type RunOptions, runHandler } from "./run-handler.ts";
export { createTestManager, type TestManager } from "./test-manager.ts";
export { VirtualClock } from "./virtual-clock.ts";
