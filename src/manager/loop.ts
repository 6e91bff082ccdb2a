import { callTask, type Intent, type Scope, scope } from "../airlock/index.ts";
import { outsideScopes } from "../airlock/scope.ts";
import { NO_PLAN, type Plan } from "../cluster/leadership.ts";
import type { HostState } from "../cluster/report.ts";
import { messageOf } from "../model/errors.ts";
import { systemClock, withinLimit } from "../util/clock.ts";
import type { Catalogs } from "./catalog.ts";
import type { HostContext } from "./context.ts";
import type { Term } from "./leader/term.ts";
import type { Mode } from "./mode.ts";
import { type OperatorInput, readOperatorInput } from "./operator-input.ts";
import type { Runners } from "./runners.ts";
import { createTicker } from "./ticker.ts";

const INTENT_LIMIT_MS = 5000;
/** A follower looks at the plan at least this often. */
const FOLLOWER_TICK_MS = 250;
/** After an outage of a shared store, the other hosts get this long to report before their share is given away. */
const REGROUP_MS = 1500;
const FOLLOWER_REASON = "This host's share of the leader's plan.";

interface LoopOptions extends HostContext, Pick<Mode, "membership" | "alerts" | "airlock"> {
  catalogs: Catalogs;
  runners: Runners;
  beginTerm(): Promise<Term>;
}

/**
 * Every host's cycle. It runs inside an airlock scope, which holds back changes of workers and alerts until the cycle has
 * ended. Cycles may come oftener than decisions, to keep the lease and to follow the leader's plan.
 */
export function createLoop(options: LoopOptions) {
  const { config, store, clock, log, membership, alerts, airlock, catalogs, runners, beginTerm } = options;
  const ticker = createTicker(clock, tick, tickMs);
  /** Present while this host leads. */
  let term: Term | undefined;
  /** Why the last cycle failed, if it did. */
  let failure: string | undefined;
  let decideAtMs = 0;
  /** The next cycle decides, whatever the time. */
  let isUrgent = false;
  /** The version of the catalog in the last plan that this host followed. */
  let followedCatalog: string | undefined;

  async function runCycle(cycle: Scope): Promise<void> {
    const [input] = await Promise.all([readOperatorInput(store), catalogs.discover(), runners.renewOverdueLeases()]);
    runners.configure(input);
    await runners.countFleets();
    const state = runners.takeState();
    await membership.report(state, catalogs.own, term !== undefined);

    let plan = await followOrLead();
    term?.count(state.activity);
    const decided = term && (await membership.election.holdDuring(lead(cycle, term, state, input)));
    if (decided) plan = decided;
    else alerts?.raiseNotices(cycle);
    runners.apply(cycle, plan, (queue) => term?.latest(queue)?.decision.reason ?? FOLLOWER_REASON);
  }

  /** The leader's part, between the hosts' reports and `apply`. It gives no plan when no decision is due. */
  async function lead(cycle: Scope, term: Term, state: HostState, input: OperatorInput): Promise<Plan | undefined> {
    const wasUrgent = isUrgent;
    if (!takeTurnToDecide()) return undefined;
    const hosts = await membership.hosts(state, catalogs.own);
    const observed = await term.observe(hosts, (queue) => runners.recount(queue), input, wasUrgent);
    if (!observed) return undefined;
    const wishes = await term.decide(observed);
    const allocation = term.allocate(wishes, observed.hosts);
    // The store refuses the plan of a leader that has been replaced, which must then announce nothing.
    if (!(await membership.election.publish(allocation.plan))) return undefined;
    const isFirst = term.view() === undefined;
    await term.announce(cycle, allocation, observed.hosts);
    // A queue with no worker must learn when its delayed jobs come due.
    if (isFirst || term.isIdle()) runners.wake();
    term.apply(cycle, allocation);
    return allocation.plan;
  }

  /** Begins or ends this host's term, as the election says. It gives the plan of another leader, or an empty one. */
  async function followOrLead(): Promise<Plan> {
    const standing = runners.draining ? NO_PLAN : await membership.election.contend();
    if (standing !== "kept") await endTerm();
    if (typeof standing === "string") {
      term ??= await beginTerm();
      return NO_PLAN;
    }
    if (standing.catalog !== followedCatalog) await membership.refresh();
    followedCatalog = standing.catalog;
    return standing;
  }

  async function endTerm(): Promise<void> {
    const ended = term;
    term = undefined;
    await ended?.end();
  }

  function takeTurnToDecide(): boolean {
    if (!isUrgent && clock.elapsedMs() < decideAtMs) return false;
    isUrgent = false;
    decideAtMs = clock.elapsedMs() + config.scaling.intervalSeconds * 1000 - tickMs() / 2;
    return true;
  }

  /** A whole number of ticks makes one interval. */
  function tickMs(): number {
    const { scaling, cluster } = config;
    const intervalMs = scaling.intervalSeconds * 1000;
    const longestMs = Math.min((cluster.leaseSeconds * 1000) / 4, term ? 1000 : FOLLOWER_TICK_MS);
    return intervalMs / Math.ceil(intervalMs / longestMs);
  }

  async function tick(): Promise<void> {
    // A policy or listener may enqueue too, and its task must not hold up the loop.
    const executor = (intent: Intent) => withinLimit(systemClock, INTENT_LIMIT_MS, Promise.resolve(callTask(intent)));
    try {
      await outsideScopes(() => scope((cycle) => cycleOrHold(cycle), { ...airlock, root: true, executor }));
    } catch (error) {
      log.error(`a cycle's side effects failed: ${messageOf(error)}`);
    }
    term?.saveView();
  }

  /** Without data, hold: `apply` comes last, so a cycle that fails has enqueued no change of workers. */
  async function cycleOrHold(cycle: Scope): Promise<void> {
    try {
      await runCycle(cycle);
      if (failure === undefined) return;
      failure = undefined;
      log.info("the loop is running again");
      runners.wake();
    } catch (error) {
      if (failure === undefined) log.error(`holding the workers as they are: ${messageOf(error)}`);
      failure = messageOf(error);
      if (store.capabilities.manyManagers) decideAtMs = clock.elapsedMs() + REGROUP_MS;
    }
  }

  return {
    term: () => term,
    failure: () => failure,
    lastCycleMs: ticker.lastRunMs,
    /** Until this is called, cycles run only by `step`. */
    start: ticker.start,
    /** Decides without waiting for the interval. */
    nudge(): void {
      isUrgent = true;
      ticker.nudge();
    },
    /** Runs one whole cycle now. */
    step(): Promise<void> {
      isUrgent = true;
      return ticker.run();
    },
    stop: () => ticker.stop().then(endTerm),
  };
}
