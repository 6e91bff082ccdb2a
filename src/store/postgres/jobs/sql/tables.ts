// The tables of jobs. A change to a table or a type, here or beside a function, needs a new format (see ../../schema.ts).
// Times are the server's, in epoch milliseconds. Users' text is stored as text.ts says.
//
// Two habits keep a drain fast while an old snapshot stops vacuum from removing anything:
// - A range of an index that is used up from its front has a floor, below which no row is alive. Scans begin there.
// - A row that changes often has a version at the end of its key, and is read newest first, which passes no dead version.
//
// Plans are cached, and may be made while a table is empty. So each index is partial on a column that only its own queries
// test, which leaves the planner no other choice. Those columns are never null, but must not be declared so, and a
// comparison of rows does not count as a test. A join finds its rows in a lateral subquery, and changes them by address.

export const DELAYED = 0;
export const WAITING = 1;
export const ACTIVE = 2;
export const COMPLETED = 3;
export const FAILED = 4;
/** Waiting, but kept back by its key's limit. */
export const HELD = 5;
/** Behind another job of its sequence, or waiting for its batch to end. */
export const BLOCKED = 6;

export const QUEUED = `(${DELAYED}, ${WAITING}, ${HELD}, ${BLOCKED})`;
export const UNFINISHED = `(${DELAYED}, ${WAITING}, ${ACTIVE}, ${HELD}, ${BLOCKED})`;

/** Vacuum comes after a number of dead rows and not a share, is not slowed, and never locks a table to shorten it. */
const churning = (deadRows: number, fillfactor = 100) => `WITH (
  fillfactor = ${fillfactor}, autovacuum_vacuum_threshold = ${deadRows}, autovacuum_vacuum_scale_factor = 0.01,
  autovacuum_vacuum_cost_delay = 0, vacuum_truncate = off)`;

/** A publication of all tables refuses changes to one that has neither this nor a primary key. */
const WITHOUT_PRIMARY_KEY = ["jobs", "inbox", "lanes", "batches", "spent_ids", "grants"];

export const TABLES = `
-- The floor of the priorities from rank to last_rank, in a line of jobs or of lanes.
CREATE TYPE millrace.mark AS (rank int, place bigint, seq bigint, last_rank int);

CREATE TABLE millrace.sources (name text COLLATE "C" PRIMARY KEY);

-- One live row for each source. Only the holder of the source's lock writes it, and a producer's transaction never does.
CREATE TABLE millrace.source_states (
  name text COLLATE "C",
  version bigint,
  now bigint, -- of the step that reads or writes it
  paused boolean,
  opens bigint, -- the end of the latest pause or hold
  counts bigint[], -- by state, as are the floors of jobs_by_time
  floor_ats bigint[],
  floor_seqs bigint[],
  arrivals bigint,
  seqs bigint,
  keyless bigint, -- how many waiting jobs have no key
  keyless_marks millrace.mark[],
  keyless_turn bigint,
  lanes bigint,
  lanes_in_turn bigint,
  turn_marks millrace.mark[],
  turns bigint,
  key_max_active bigint,
  key_rate_max bigint,
  key_window_ms bigint,
  sweep_from bigint, -- the first lane that has not been balanced since the limits changed
  first_claim bigint,
  first_review bigint,
  first_spent bigint,
  first_batch_end bigint,
  inbox_first bigint, -- the range of committed rows that are still to be taken in
  inbox_last bigint,
  unseen_from bigint, -- transactions from this one on, and those listed, had not ended when that range was found
  unseen_xids bigint[],
  job_signals bigint,
  pause_signals bigint,
  cancel_signals bigint,
  PRIMARY KEY (name, version)
) ${churning(500)};

CREATE TABLE millrace.jobs (
  seq bigint NOT NULL, -- the order of adding, or of a retry by hand
  at bigint, -- by state: when it is due, was ready, loses its lease, or finished
  place bigint NOT NULL, -- in line, within its lane and priority
  ready bigint NOT NULL,
  enqueued bigint NOT NULL,
  lane bigint NOT NULL, -- a hash of its key, or 0 without one
  held_in bigint, -- the version of its source in which it last began to wait
  remembered bigint, -- until when its id is, if the producer chose it
  started bigint,
  lease bigint, -- a job that has one is active, whatever its state says (see young-claims.ts)
  rank int, -- its priority, or 0 without one
  attempts int NOT NULL DEFAULT 0,
  stalls int NOT NULL DEFAULT 0,
  state smallint NOT NULL,
  keeps_place boolean NOT NULL DEFAULT false,
  has_started boolean NOT NULL DEFAULT false,
  cancelled boolean NOT NULL DEFAULT false,
  is_end boolean NOT NULL,
  source text COLLATE "C" NOT NULL,
  id text COLLATE "C",
  name text NOT NULL,
  key text,
  sequence text COLLATE "C",
  batch text,
  batch_source text,
  host text,
  options text,
  data text NOT NULL,
  batch_counts text,
  progress text,
  checkpoint text,
  result text,
  error text,
  logs text, -- of the running attempt
  story text, -- an entry on each line
  entries int -- how many its story has ever had
) ${churning(5000, 45)};
CREATE UNIQUE INDEX jobs_by_id ON millrace.jobs (id, source) WHERE id IS NOT NULL;
CREATE INDEX jobs_by_time ON millrace.jobs (source, state, at, seq) WHERE at IS NOT NULL;
CREATE INDEX jobs_in_line ON millrace.jobs (source, state, lane, rank, place, seq)
  WHERE state IN (${WAITING}, ${HELD}) AND rank IS NOT NULL;
CREATE INDEX jobs_in_sequence ON millrace.jobs (source, sequence, seq)
  WHERE sequence IS NOT NULL AND state IN ${UNFINISHED};

CREATE TABLE millrace.claims (
  source text COLLATE "C", at bigint, lease bigint, expires bigint NOT NULL,
  jobs int NOT NULL, -- that have not been settled
  ids text NOT NULL, -- one on each line
  PRIMARY KEY (source, at, lease)
) ${churning(1000, 50)};
ALTER TABLE millrace.claims ALTER ids SET STORAGE EXTERNAL;

-- A row is a new job, or else a note about a batch. A job without data is a member of a batch whose id was known.
CREATE SEQUENCE millrace.inbox_numbers;
CREATE TABLE millrace.inbox (
  number bigint,
  xid bigint,
  at bigint, -- null until its transaction commits
  delay_ms bigint,
  run_at bigint,
  dedupe_ms bigint,
  debounce_max_ms bigint,
  rank int,
  replaces boolean,
  debounces boolean,
  is_end boolean,
  source text COLLATE "C" NOT NULL,
  id text COLLATE "C",
  name text,
  key text,
  sequence text COLLATE "C",
  batch text,
  batch_source text,
  options text,
  data text,
  note jsonb
) ${churning(2000, 70)};
CREATE INDEX inbox_in_order ON millrace.inbox (source, number) WHERE number IS NOT NULL;
CREATE INDEX inbox_by_xid ON millrace.inbox (source, xid) WHERE xid IS NOT NULL;
CREATE INDEX inbox_by_id ON millrace.inbox (id, source) WHERE id IS NOT NULL;

CREATE TABLE millrace.lanes (
  lane bigint,
  version bigint NOT NULL,
  turn bigint NOT NULL,
  review bigint, -- when it next needs attention although no job has changed
  first_claim bigint,
  claims int NOT NULL, -- within the rate limit's window
  let_in int NOT NULL,
  held int NOT NULL,
  active int NOT NULL,
  size int, -- its jobs, rounded so that it seldom changes; null with none
  rank int, -- of the job that it would give next; null while it can give none
  writes int NOT NULL,
  let_in_floor bigint[], -- rank, place and seq
  held_floor bigint[],
  source text COLLATE "C" NOT NULL,
  key text NOT NULL
) ${churning(2000, 50)};
CREATE INDEX lanes_by_key ON millrace.lanes (source, lane, version) WHERE lane IS NOT NULL;
CREATE INDEX lanes_by_turn ON millrace.lanes (source, rank, turn) WHERE rank IS NOT NULL;
CREATE INDEX lanes_by_size ON millrace.lanes (source, size) WHERE size IS NOT NULL;
CREATE INDEX lanes_by_review ON millrace.lanes (source, review) WHERE review IS NOT NULL;

CREATE TABLE millrace.key_claims (
  source text COLLATE "C", lane bigint, at bigint, jobs int NOT NULL, PRIMARY KEY (source, lane, at)
) ${churning(2000)};

-- A queue's claims under its rate limit, by number.
CREATE TABLE millrace.grants (queue text COLLATE "C" NOT NULL, at bigint, first bigint NOT NULL, last bigint) ${churning(2000)};
CREATE INDEX grants_by_time ON millrace.grants (queue, at) WHERE at IS NOT NULL;
CREATE INDEX grants_by_number ON millrace.grants (queue, last) WHERE last IS NOT NULL;

-- Delayed jobs by the second in which they are due. Those that are arrivals as soon as they are due are counted again.
CREATE TABLE millrace.due_counts (
  source text COLLATE "C", second bigint, first_at bigint NOT NULL, jobs int NOT NULL, arrivals int NOT NULL,
  PRIMARY KEY (source, second)
) ${churning(1000, 50)};

CREATE TABLE millrace.batches (
  source text COLLATE "C" NOT NULL,
  id text COLLATE "C",
  version bigint NOT NULL,
  size int, -- how many members were given; null until the note that opens it has come
  seen int NOT NULL, -- how many of those have been added, or skipped for a known id
  total int NOT NULL,
  completed int NOT NULL,
  failed int NOT NULL,
  created bigint,
  ended bigint,
  on_end_source text
) ${churning(1000)};
CREATE INDEX batches_by_id ON millrace.batches (id, source, version) WHERE id IS NOT NULL;
CREATE INDEX open_batches ON millrace.batches (source, created) WHERE created IS NOT NULL AND ended IS NULL;
CREATE INDEX ended_batches ON millrace.batches (source, ended) WHERE ended IS NOT NULL;

CREATE TABLE millrace.spent_ids (source text COLLATE "C" NOT NULL, id text COLLATE "C", expires bigint) ${churning(5000)};
CREATE INDEX spent_ids_by_id ON millrace.spent_ids (id, source) WHERE id IS NOT NULL;
CREATE INDEX spent_ids_by_expiry ON millrace.spent_ids (source, expires) WHERE expires IS NOT NULL;

${WITHOUT_PRIMARY_KEY.map((table) => `ALTER TABLE millrace.${table} REPLICA IDENTITY FULL;`).join("\n")}

-- What a step needs of a queue's config.
CREATE TYPE millrace.queue AS (
  name text, sources text[], lease_ms bigint, max_stalls int, max_active bigint, rate_max bigint, rate_window_ms bigint,
  key_max_active bigint, key_rate_max bigint, key_window_ms bigint, keep_counts bigint[], keep_ms bigint[]
);
`;
