// Answers "why is this queue slow, and what should I change?". `diagnose` is a pure function of a queue's state. The API
// serves its answer with each queue, the CLI and the dashboard show that answer, and alerts quote its first finding, so
// they never disagree. Each `about…` function below looks for one kind of cause.
import type { Diagnosis, Finding, Health, QueueTrouble } from "../model/api/diagnosis.ts";
import type { QueueView } from "../model/api/views.ts";
import { backlogOf, countJobs, currentWorkers } from "../model/observation.ts";
import { runsOnHosts, systemOf } from "../model/observed.ts";
import type { QueueConfig } from "../model/queue.ts";
import { demandOf, lastCutOf, type ScalingDecision } from "../model/scaling.ts";
import type { QueueCycle, SlaState } from "../model/status.ts";
import { count, formatSeconds, formatShare } from "../util/units.js";

/** A queue is failing when this share of its recent attempts fails. */
export const FAILING_SHARE = 0.5;
/** With fewer failures than this, that share may be chance. One job that uses up the default tries is enough. */
const FAILING_ATTEMPTS = 3;
/** Until this many attempts have ended, their failure rate is weaker evidence than a ceiling on workers. */
const ATTEMPTS_TO_BLAME_FAILURES = 10;
/** Other programs that use this much of the CPU are worth moving. */
const OTHERS_CPU_PERCENT = 50;
const LOW_UTILIZATION = 0.3;
/** `deadline` adds workers at the last moment, so its forecast passes the target in bursts that it goes on to meet. */
const DEADLINE_MARGIN = 1.5;
const RATE_LIMIT_ADVICE = "Raise jobs.rateLimit if what the jobs call can take it, or enqueue less.";

/** The part of a queue's view that a diagnosis reads. */
export interface QueueState
  extends Pick<QueueView, "config" | "origins" | "paused" | "heldBy" | "oldestWaitSeconds" | "startFailure">,
    Pick<QueueView, "decision" | "metrics">,
    Partial<Pick<QueueView, "figures" | "heldByKeys" | "override" | "troubles">> {
  jobs: { waiting: number; active: number; failed: number };
  /** The paused sources that have waiting jobs. */
  stuck?: { source: string; jobs: number }[];
  workers: { current: number; busy: number };
  sla: Pick<QueueView["sla"], "breached" | "severity">;
}

/** `hasManager` is false only when no manager runs at all, and not while the lead is changing. */
export function diagnose(queue: QueueState, hasManager: boolean): Diagnosis {
  const isBehind = queue.sla.breached || isAtRisk(queue);
  const limits = [hasManager ? undefined : aboutNoManager(queue), ...limitsOf(queue, isBehind)].filter(isFound);
  if (isBehind && limits.length === 0) limits.push(aboutWorkers(queue));
  const remarks = [
    aboutPausedSources(queue),
    aboutKeys(queue),
    aboutFailedJobs(queue),
    aboutSlowResponse(queue),
    aboutWaste(queue),
  ].filter(isFound);
  return { health: healthOf(queue), findings: [...limits, ...remarks] };
}

/** The first finding for a queue that the caller knows to be behind. */
export function mainLimitOf(queue: QueueState): Finding {
  return limitsOf(queue, true).find(isFound) ?? aboutWorkers(queue);
}

/** As `mainLimitOf`, from what the leader knows in one cycle. */
export function limitInCycle(cycle: QueueCycle, sla: SlaState, startFailure: string | null): Finding {
  const { queue, snapshot, workers, metrics, decision, troubles } = cycle;
  const jobs = { waiting: 0, active: 0, failed: 0 };
  for (const state of ["waiting", "active", "failed"] as const) jobs[state] = countJobs(snapshot, state);
  return mainLimitOf({
    ...{ config: queue.config, origins: queue.origins, jobs, sla, metrics, decision, startFailure, troubles },
    paused: snapshot.paused,
    heldBy: snapshot.heldBy ?? null,
    heldByKeys: snapshot.heldByKeys,
    oldestWaitSeconds: backlogOf(snapshot).oldestWaitsSeconds[0] ?? 0,
    workers: { current: currentWorkers(workers), busy: workers.busy },
  });
}

/** For jobs that a manager finds late when it starts. */
export function aboutAbsentManager(): Finding {
  return {
    cause: "no manager was running",
    advice: "Run `millrace start` under a supervisor that starts it again, or on a second host.",
  };
}

/** A finding as running text. */
export function describeFinding({ cause, advice }: Finding): string {
  return `${cause.charAt(0).toUpperCase()}${cause.slice(1).replace(/\.$/, "")}. ${advice}`;
}

/** A long wait is no risk while the decision expects it to end in time: a strategy may spend all that it is allowed. */
export function expectsToMissTarget(config: QueueConfig, decision: ScalingDecision): boolean {
  const canAdd = decision.targetWorkers >= demandOf(decision) && decision.targetWorkers < config.workers.max;
  const margin = canAdd && config.scaling.strategy === "deadline" ? DEADLINE_MARGIN : 1;
  return decision.predictedPickupSeconds > config.sla.targetSeconds * margin;
}

export function failureAdvice(config: QueueConfig): string {
  if (config.reader && !config.fleet) return readErrors(config);
  return `${readErrors(config)} If something the jobs need is down, \`millrace pause ${config.name}\` saves their tries.`;
}

function readErrors({ name, reader }: QueueConfig): string {
  return `Read the errors ${reader ? `in ${systemOf(reader)}` : `with \`millrace jobs list ${name} --state failed\``}.`;
}

const isFound = (finding: Finding | undefined) => finding !== undefined;

function healthOf(queue: QueueState): Health {
  const { config, sla, paused, heldBy, jobs } = queue;
  const hasWork = jobs.waiting + jobs.active > 0;
  const has = (...kinds: QueueTrouble["kind"][]) => queue.troubles?.some(({ kind }) => kinds.includes(kind));
  if (has("unreadable", "doubtful")) return "unreadable";
  if (!paused && (config.fleet ? has("crash-loop") : queue.startFailure)) return "cannot-start";
  if (has("fleet-failing", "unschedulable")) return "cannot-scale";
  if (sla.breached) return sla.severity === "error" ? "breach" : "late";
  if (paused) return "paused";
  // Only a manager reads another system's queue, so without one it cannot be called idle.
  if ((hasWork || config.reader) && !queue.decision) return "unattended";
  if (isFailing(queue)) return "failing";
  if (isAtRisk(queue)) return "at-risk";
  if (queue.stuck?.length) return "partly-paused";
  if (isAtMaxActive(queue)) return "max-active";
  if (heldBy && heldBy !== "max-active") return heldBy;
  if (queue.override) return "override";
  return hasWork || queue.workers.current > 0 ? "ok" : "idle";
}

function isAtRisk({ config, decision, paused, oldestWaitSeconds }: QueueState): boolean {
  return !paused && oldestWaitSeconds > 0 && decision !== null && expectsToMissTarget(config, decision);
}

/** Jobs that fail at once leave the queue looking empty, so finishing jobs counts as work too. */
function isFailing({ metrics, jobs }: QueueState): boolean {
  if (!metrics || metrics.failureRate < FAILING_SHARE) return false;
  if (metrics.recentFailures !== undefined && metrics.recentFailures < FAILING_ATTEMPTS) return false;
  return jobs.waiting + jobs.active > 0 || metrics.processingRate > 0;
}

function isAtMaxActive({ config, jobs, paused, heldByKeys = 0 }: QueueState): boolean {
  return !paused && jobs.waiting > heldByKeys && jobs.active >= (config.jobs.maxActive ?? Number.POSITIVE_INFINITY);
}

/** What keeps jobs from starting, the most pressing first. */
function limitsOf(queue: QueueState, isBehind: boolean): (Finding | undefined)[] {
  const { config, paused, startFailure } = queue;
  const troubles = (queue.troubles ?? []).map(({ cause, advice }) => ({ cause, advice }));
  const cannotStart =
    startFailure && !config.fleet
      ? {
          cause: `its workers fail to start (${startFailure})`,
          advice: "They keep trying. Fix that, then run `millrace restart`.",
        }
      : undefined;
  if (paused) return [aboutPause(config), ...troubles, cannotStart];
  const workerLimits = [aboutFailing(queue), aboutMaxActive(queue, isBehind) ?? aboutCeiling(queue, isBehind)];
  if ((queue.metrics?.jobSeconds.samples ?? 0) < ATTEMPTS_TO_BLAME_FAILURES) workerLimits.reverse();
  // A job that a hold or a rate limit keeps back is not late, so those come last.
  return [...troubles, aboutObserved(queue, isBehind), cannotStart, ...workerLimits, aboutHeld(queue)];
}

function aboutPause({ name, reader, fleet }: QueueConfig): Finding {
  if (reader && !fleet) return { cause: `it is paused in ${systemOf(reader)}`, advice: "Resume it there." };
  return { cause: "it is paused", advice: `Run \`millrace resume ${name}\`.` };
}

function aboutPausedSources({ paused, stuck = [] }: QueueState): Finding | undefined {
  const [first] = stuck;
  if (paused || !first) return undefined;
  const jobs = stuck.reduce((sum, each) => sum + each.jobs, 0);
  const sources =
    stuck.length === 1 ? `source ${first.source}` : `sources ${stuck.map(({ source }) => source).join(", ")}`;
  return {
    cause: `the pause of its ${sources} keeps ${count(jobs, "job")} waiting`,
    advice: `Run \`millrace resume ${first.source}\`${stuck.length > 1 ? ", and so for the others" : ""}.`,
  };
}

function aboutNoManager({ config }: QueueState): Finding {
  const unwatched = config.fleet ? "nothing scales its workers" : "nothing watches this queue";
  const effect = runsOnHosts(config) ? "no job will start" : unwatched;
  return { cause: `no manager is running, so ${effect}`, advice: "Run `millrace start`." };
}

function aboutObserved({ config, workers, decision }: QueueState, isBehind: boolean): Finding | undefined {
  if (!config.observe || config.fleet || !decision) return undefined;
  // Some systems show only the workers that have a job, so too few is a fact only once jobs are behind.
  if (!isBehind && (config.reader || workers.current >= decision.targetWorkers)) return undefined;
  return {
    cause: `its workers run elsewhere: ${workers.current} of the ${decision.targetWorkers} it needs`,
    advice: "Add workers where they run; millrace only observes this queue until its config has a fleet.",
  };
}

function aboutFailing(queue: QueueState): Finding | undefined {
  if (!queue.metrics || !isFailing(queue)) return undefined;
  return {
    cause: `${formatShare(queue.metrics.failureRate, 0)} of recent attempts fail, which more workers cannot mend`,
    advice: failureAdvice(queue.config),
  };
}

function aboutMaxActive(queue: QueueState, isBehind: boolean): Finding | undefined {
  const { config, workers } = queue;
  const { maxActive } = config.jobs;
  if (maxActive === undefined) return undefined;
  const isFull = isAtMaxActive(queue);
  // Between one job and the next the cap has room for a moment. It is still the limit if the workers can fill it.
  if (!isFull && !(isBehind && workers.busy * config.workers.concurrency >= maxActive)) return undefined;
  return {
    cause: `only ${count(maxActive, "job")} may run at once${isFull ? ", so more workers would not help" : ""}`,
    advice:
      config.profile === "exclusive"
        ? "An exclusive queue runs one job at a time: look for a job that is stuck, shorten them, or change its profile."
        : "Look for a job that is stuck, or raise jobs.maxActive.",
  };
}

function aboutHeld({ config, heldBy, oldestWaitSeconds }: QueueState): Finding | undefined {
  // Only a job that could start has a wait, and a worker would help such a job.
  const verdict = oldestWaitSeconds === 0 ? ", so more workers would not help" : "";
  if (heldBy === "hold") {
    return { cause: `a handler called job.retryAfter and holds jobs back${verdict}`, advice: "It goes on by itself." };
  }
  if (heldBy !== "rate-limit") return undefined;
  const limit = config.jobs.rateLimit;
  const effect = limit
    ? `lets ${count(limit.max, "job")} start every ${formatSeconds(limit.perSeconds)}`
    : "is used up";
  return {
    cause: `its rate limit ${effect}${verdict}`,
    advice: RATE_LIMIT_ADVICE,
  };
}

/** Jobs that their key holds are never late, so this is a remark, and never the cause of a breach. */
function aboutKeys({ config, heldByKeys, jobs, workers }: QueueState): Finding | undefined {
  if (!heldByKeys) return undefined;
  const { maxActive, rateLimit } = config.jobs.perKey ?? {};
  const limits = [
    maxActive && `run ${count(maxActive, "job")} at once`,
    rateLimit && `start ${count(rateLimit.max, "job")} every ${formatSeconds(rateLimit.perSeconds)}`,
  ].filter(Boolean);
  // A limit that was just lifted still holds its jobs until the next claim or cycle.
  const rule = limits.length > 0 ? ` (each key may ${limits.join(" and ")})` : "";
  // A job that was claimed ahead counts as active, and still waits for a worker.
  const areAllServed = jobs.waiting === heldByKeys && jobs.active <= workers.current * config.workers.concurrency;
  const verdict = areAllServed ? ", so more workers would not help" : "";
  return {
    cause: `${count(heldByKeys, "job")} ${heldByKeys === 1 ? "is" : "are"} held back by jobs.perKey${rule}${verdict}`,
    advice:
      "They do not count as late, and go on by themselves. Raise jobs.perKey if the busiest keys should go faster.",
  };
}

/** Whatever gives the queue fewer workers than it needs: its maximum, the hosts, its pacing or a policy. */
function aboutCeiling(queue: QueueState, isBehind: boolean): Finding | undefined {
  const { config, decision } = queue;
  if (!decision) return undefined;
  const { targetWorkers, limitingFactor } = decision;
  const needed = Math.max(targetWorkers, decision.neededWorkers ?? mostAskedFor(decision));
  const isCut = needed > targetWorkers;
  if (targetWorkers >= config.workers.max) {
    const isPressing = isBehind || (queue.oldestWaitSeconds > 0 && limitingFactor !== "strategy");
    return isCut || isPressing ? aboutMaximum(queue, isCut ? needed : undefined) : undefined;
  }
  if (!isCut) return undefined;
  const step = lastCutOf(decision);
  // The fleet's own trouble says why.
  if (step?.by === "hold") return undefined;
  // So does `aboutHeld`.
  if (step?.by === "rate-limit" && queue.heldBy === "rate-limit") return undefined;
  const shortfall = `it has ${targetWorkers} of the ${count(needed, "worker")} it needs`;
  // Allocation's own reason already gives the shortfall.
  const cause =
    step?.by === "allocation"
      ? step.reason
      : `${step?.by ?? limitingFactor} (${step?.reason ?? decision.reason}); ${shortfall}`;
  // For a fleet, workers.concurrency only describes what its command does.
  const share = config.observe ? "" : " If jobs mostly wait on I/O, raise workers.concurrency.";
  const remedies: Partial<Record<typeof limitingFactor, string>> = {
    cpu: isMostlyOthers(queue.metrics)
      ? `Move the other programs or this manager elsewhere, or set limits.maxCpuPercent to 100 to compete with them.${share}`
      : `Add cores or a host, or raise limits.maxCpuPercent.${share}`,
    memory: `Add memory or a host, raise limits.maxMemoryPercent, or check that limits.workerMemoryMb fits the handlers.${share}`,
    cluster: "Add a host, or raise cluster.maxHosts or limits.maxWorkers.",
  };
  const forNow = `for now, \`millrace override ${config.name} --min ${Math.min(needed, config.workers.max)}\`.`;
  const setting = settingBehind(step?.by, limitingFactor);
  if (setting) return { cause, advice: `${setting} if jobs run late; ${forNow}` };
  if (step?.by === "failure-brake") return { cause, advice: failureAdvice(config) };
  if (step?.by === "max-active") return { cause, advice: "Raise jobs.maxActive, or the store's own limit." };
  if (step?.by === "rate-limit") return { cause, advice: RATE_LIMIT_ADVICE };
  if (step?.by === "cluster") {
    return { cause, advice: "Add a host that runs this queue, or name it in a host's `millrace start --queues`." };
  }
  const ofPolicy = `Loosen the ${step?.by ?? "limiting"} entry of policies if jobs run late; ${forNow}`;
  return { cause, advice: remedies[limitingFactor] ?? ofPolicy };
}

/** What to change about a step that paces the count or is a built-in policy. */
function settingBehind(by: string | undefined, factor: ScalingDecision["limitingFactor"]): string | undefined {
  switch (by) {
    case "cooldown":
      return factor === "policy" ? "Lower the cooldown policy's seconds" : "Lower scaling.cooldownSeconds";
    case "step-limit":
      return "Raise scaling.maxScaleUpPercent";
    case "budget":
      return "Raise the budget policy's hourlyBudget";
    case "resource-constraint":
      return `Raise the resource-constraint policy's ${factor === "memory" ? "maxMemoryPercent" : "maxCpuPercent"}`;
    default:
      return undefined;
  }
}

function isMostlyOthers(metrics: QueueState["metrics"]): boolean {
  return (metrics?.resources.otherCpuPercent ?? 0) >= OTHERS_CPU_PERCENT;
}

function mostAskedFor({ steps }: ScalingDecision): number {
  return Math.max(0, ...steps.map((step) => step.targetWorkers));
}

function aboutMaximum({ config, origins }: QueueState, needed: number | undefined): Finding {
  const { name, workers, profile } = config;
  const origin = origins["workers.max"] ?? "default";
  const source = origin === "default" ? "the default" : `set by the ${origin}`;
  const cause = `the maximum of ${count(workers.max, "worker")} (${source}) is reached${needed ? `; it needs ${needed}` : ""}`;
  const raised = needed ?? Math.max(workers.max * 2, 1);
  const override = `millrace override ${name} --max ${raised}`;
  if (origin === "override") return { cause, advice: `Lift the override with \`millrace reset ${name}\`.` };
  if (profile === "exclusive")
    return { cause, advice: "An exclusive queue runs one job at a time: shorten them, or change its profile." };
  if (origin === "schedule")
    return { cause, advice: `Raise maxWorkers in its schedules; for now, \`${override} --ttl 1h\`.` };
  const forGood = `millrace settings ${name} set max_workers=${raised}`;
  return { cause, advice: `Raise workers.max with \`${forGood}\`, or for now \`${override}\`.` };
}

/** For a queue that is behind although no limit holds it back. */
function aboutWorkers({ config, workers, metrics, decision }: QueueState): Finding {
  const seeEvents = `\`millrace events --queue ${config.name}\` shows whether workers start.`;
  if (!decision || !metrics) return { cause: "no manager has decided on this queue yet", advice: seeEvents };
  const target = count(decision.targetWorkers, "worker");
  if (workers.busy < decision.targetWorkers) {
    return {
      cause: `${workers.busy} of ${target} at work; a start takes ${formatSeconds(metrics.startupSeconds)}`,
      advice: `${seeEvents} If this recurs, raise workers.min so that bursts meet ready workers.`,
    };
  }
  return {
    cause: `no limit binds; the ${config.scaling.strategy} strategy chose ${target} (${decision.reason})`,
    advice: `\`millrace debug ${config.name}\` shows its reasoning. Look for jobs that have slowed, or raise workers.min.`,
  };
}

function aboutFailedJobs(queue: QueueState): Finding | undefined {
  const { config, jobs, metrics, paused } = queue;
  if (!paused && isFailing(queue)) return undefined;
  const share = formatShare(metrics?.failureRate ?? 0, 0);
  const facts = [
    ...(share === "0%" ? [] : [`${share} of recent attempts failed`]),
    ...(jobs.failed === 0 ? [] : [`it keeps ${count(jobs.failed, "failed job")}`]),
  ];
  return facts.length > 0 ? { cause: facts.join(", and "), advice: readErrors(config) } : undefined;
}

function aboutSlowResponse({ config, metrics }: QueueState): Finding | undefined {
  const { name, scaling, sla, workers } = config;
  if (scaling.intervalSeconds * 2 > sla.targetSeconds) {
    return {
      cause: `the loop decides every ${formatSeconds(scaling.intervalSeconds)}, too seldom for this target`,
      advice: "Lower scaling.intervalSeconds.",
    };
  }
  if (!metrics || workers.min > 0 || metrics.startupSeconds < sla.targetSeconds) return undefined;
  return {
    cause: `a worker takes ${formatSeconds(metrics.startupSeconds)} to start, longer than a job may wait`,
    advice: `Keep one warm with \`millrace settings ${name} set min_workers=1\`.`,
  };
}

function aboutWaste({ config, figures, decision, origins, paused, sla }: QueueState): Finding | undefined {
  const { min } = config.workers;
  const utilization = figures?.utilization ?? 1;
  const isAtMinimum = min >= 2 && (decision?.targetWorkers ?? 0) <= min;
  if (paused || sla.breached || utilization >= LOW_UTILIZATION || !isAtMinimum) return undefined;
  const isOverride = origins["workers.min"] === "override";
  const setting = origins["workers.min"] === "schedule" ? "minWorkers in its schedules" : "workers.min";
  return {
    cause: `the minimum of ${min} keeps workers that were busy ${formatShare(utilization, 0)} of the time`,
    advice: isOverride
      ? `Lift the override with \`millrace reset ${config.name}\`.`
      : `Lower ${setting} to spend less.`,
  };
}
