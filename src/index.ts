export { AlertRateLimiter, type AlertRateLimiterOptions } from "./alerts/rate-limiter.ts";
export {
  type BatchOptions,
  type Client,
  type ClientOptions,
  createClient,
  type JobId,
  type RecurringRequest,
  type Transaction,
} from "./client/index.ts";
export { type ConfigInput, defineConfig } from "./config/schema/config.ts";
export type { OwnFleet } from "./config/schema/fleet.ts";
export type { OwnReader } from "./config/schema/observe.ts";
export { createManager } from "./manager/manager.ts";
export type { Manager, ManagerOptions } from "./manager/types.ts";
export type { StoredEvent } from "./model/api/requests.ts";
export type { BatchAdded, BatchView, JobView, KeyView, QueueView, RecurringView } from "./model/api/views.ts";
export type { AnyHandlers } from "./model/enqueue/handler-types.ts";
export { MillraceError } from "./model/errors.ts";
export type { EventType, MillraceEvent } from "./model/events.ts";
export type {
  BatchCounts,
  Blocker,
  Debounce,
  Job,
  JobMeta,
  JobOptions,
  JobState,
  MemberOptions,
  Middleware,
  OnEndOptions,
  QueueSettings,
} from "./model/job.ts";
export type { AfterJson } from "./model/json/types.ts";
export type { Listener, ListenerConfig } from "./model/listeners.ts";
export type { QueueConfig } from "./model/queue.ts";
export type { QueueMetrics, ScalingContext, ScalingDecision, ScalingPolicy, Strategy } from "./model/scaling.ts";
export type { ClusterView } from "./model/status.ts";
export * from "./policies/public.ts";
export { amend } from "./scaling/decision.ts";
export { STRATEGIES } from "./scaling/strategies/index.ts";
export type { Logger } from "./util/log.ts";
