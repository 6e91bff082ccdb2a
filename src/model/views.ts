import type { JobCounts } from "./job.ts";
import type { QueueSnapshot } from "./observation.ts";
import type { Origins, Override, QueueConfig } from "./queue.ts";
import type { QueueMetrics, ScalingDecision } from "./scaling.ts";
import type { QueueFigures, SlaState } from "./status.ts";

/** A queue as the API shows it. What only a running manager knows is null without one. */
export interface QueueView {
  name: string;
  sources: string[];
  /** Every source is paused. */
  paused: boolean;
  pausedSources: string[];
  heldBy: QueueSnapshot["heldBy"] | null;
  jobs: JobCounts;
  oldestWaitSeconds: number;
  /** `min` and `max` are the bounds now in force. */
  workers: { current: number; busy: number; target: number; min: number; max: number };
  sla: SlaState & { targetSeconds: number; percentile: number };
  /** Why its workers cannot start, on some host. */
  startFailure: string | null;
  decision: ScalingDecision | null;
  metrics: QueueMetrics | null;
  figures: QueueFigures | null;
  override: Override | null;
  recurring: { id: string; name: string; cron: string; timeZone: string; nextRunAt: string | null }[];
  /** The values in force, and where each came from. */
  config: QueueConfig;
  origins: Origins;
}
