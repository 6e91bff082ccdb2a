import { declareQueue } from "../../../../config/queues.ts";
import { channelOf } from "../signals.ts";
import { ADD } from "./adding/add.ts";
import { EARLY_COMMIT } from "./adding/early-commit.ts";
import { enqueueSql } from "./adding/enqueue.ts";
import { INBOX } from "./adding/inbox.ts";
import { BATCHES } from "./batches.ts";
import { CLAIM } from "./claiming/claim.ts";
import { CLAIM_PASSES } from "./claiming/claim-passes.ts";
import { HAND_OVER } from "./claiming/hand-over.ts";
import { RATE_WINDOW } from "./claiming/rate-window.ts";
import { YOUNG_CLAIMS } from "./claiming/young-claims.ts";
import { KEYS } from "./lanes/keys.ts";
import { TURNS } from "./lanes/turns.ts";
import { MAINTAIN } from "./maintain.ts";
import { MOVES } from "./moves.ts";
import { OBSERVE } from "./observe.ts";
import { OPERATE } from "./operate.ts";
import { READ } from "./read.ts";
import { SETTLE } from "./settle.ts";
import { signalsSql } from "./signals.ts";
import { SOURCE } from "./source.ts";
import { TABLES } from "./tables.ts";

/** No row is looked up twice, so a cache of lookups only costs. Postgres 13 has none, and would refuse the setting. */
const WITHOUT_MEMOIZE = `
DO $$
DECLARE
  planned regprocedure;
BEGIN
  IF current_setting('enable_memoize', true) IS NULL THEN RETURN; END IF;
  FOR planned IN
    SELECT oid FROM pg_proc WHERE 'enable_hashjoin=off' = ANY (proconfig)
      AND pronamespace = (SELECT relnamespace FROM pg_class WHERE oid = 'millrace.jobs'::regclass)
  LOOP
    EXECUTE format('ALTER FUNCTION %s SET enable_memoize = off', planned);
  END LOOP;
END $$;
`;

/** The tables and functions of jobs, for a schema whose name is in quotes. The control store's tables must come first. */
export function jobsSchema(schema: string): string {
  const signals = signalsSql(channelOf(schema));
  const enqueue = enqueueSql(declareQueue("any", {}).config.jobs.dedupeSeconds);
  const rules = [TABLES, SOURCE, signals, KEYS, MOVES, TURNS, BATCHES, INBOX, ADD, RATE_WINDOW, YOUNG_CLAIMS];
  const calls = [EARLY_COMMIT, CLAIM_PASSES, HAND_OVER, CLAIM, SETTLE, MAINTAIN, OPERATE, OBSERVE, READ, enqueue];
  return [...rules, ...calls, WITHOUT_MEMOIZE].join("").replaceAll("millrace.", `${schema}.`);
}
