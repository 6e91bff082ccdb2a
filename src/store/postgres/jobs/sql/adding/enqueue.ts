// `millrace.enqueue`, for producers that have only SQL. It makes the checks of `toNewJob` in model/enqueue/new-job.ts, in the same
// order and words, and test/store/postgres-jobs-enqueue.test.ts holds the two together.

import { CLASHES, NUMBER_RULES, OPTION_NAMES, TEXT_OPTIONS, TEXT_RULE } from "../../../../../model/enqueue/new-job.ts";
import {
  MAX_DATA_BYTES,
  MAX_DELAY_SECONDS,
  MAX_ID_CHARACTERS,
  MAX_JSON_DEPTH,
  MAX_META_BYTES,
  MAX_META_KEYS,
  QUEUE_NAME,
  QUEUE_NAME_RULE,
} from "../../../../../model/limits.ts";
import { SYSTEM_NAMES } from "../../../../../model/observed.ts";
import { CURRENT } from "../../../../state.ts";
import { AS_OWNER, PLANNED } from "../fragments.ts";

const literal = (text: string) => `'${text.replaceAll("'", "''")}'`;
/** It means the same whatever `standard_conforming_strings` is. */
const pattern = ({ source }: RegExp) => `E${literal(source.replaceAll("\\", "\\\\"))}`;

const refuseIf = (condition: string, field: string, problem: string) =>
  `IF ${condition} THEN PERFORM millrace.refuse(${literal(field)}, ${literal(problem)}); END IF;`;

const given = (option: string) => `options ? '${option}'`;

const CHECK_OPTIONS = [
  ...TEXT_OPTIONS.map((key) => refuseIf(`NOT millrace.is_short_text(options -> '${key}')`, key, TEXT_RULE)),
  ...NUMBER_RULES.map(([key, min, max, whole]) =>
    refuseIf(
      `NOT millrace.is_between(options -> '${key}', ${min}, ${max}, ${whole})`,
      key,
      `must be a ${whole ? "whole " : ""}number from ${min} to ${max}`,
    ),
  ),
].join("\n    ");

const CHECK_CLASHES = CLASHES.map(([one, other, why]) =>
  refuseIf(`${given(one)} AND ${given(other)}`, one, `cannot be given with ${other}: ${why}`),
).join("\n    ");

/** What `JSON.stringify` writes for text that jsonb cannot hold: NUL, and half of a surrogate pair. */
const UNSTORABLE = /(?<!\\)((?:\\\\)*)\\u(?:0000|d[89a-f][0-9a-f]{2})/;
const STRING_OR_SPACE = /("(?:[^"\\]|\\.)*")| /;
const FIRST_GROUP = "E'\\\\1'";
const EPOCH_MS = /^(0|[0-9]{12,15}(\.[0-9]+)?)$/;
const ISO_TIME =
  /^([0-9]{4})-([0-9]{2})-([0-9]{2})(?:[T ]([0-9]{2}):([0-9]{2})(?::([0-9]{2}(?:\.[0-9]+)?))?(?:Z|([+ -])([0-9]{2})(?::?([0-9]{2}))?)?)?$/;
/** The calendar repeats after 400 years, and Postgres has no year 0. */
const DAYS_IN_400_YEARS = 146_097;

/** `defaultDedupeSeconds` holds until a manager has stored a catalog. */
export const enqueueSql = (defaultDedupeSeconds: number) => `
-- What an enqueue needs of the catalog, so that it parses none. In catalog_names, the empty name stands for any.
CREATE TABLE millrace.catalog_sources (
  source text COLLATE "C" PRIMARY KEY, queue text NOT NULL, nth int NOT NULL, dedupe_seconds float8 NOT NULL,
  is_observed boolean NOT NULL, system text
);
CREATE TABLE millrace.catalog_names (name text COLLATE "C" PRIMARY KEY);

CREATE OR REPLACE FUNCTION millrace.index_catalog() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
  catalog jsonb;
  json text := NEW.json;
BEGIN
  DELETE FROM millrace.catalog_sources;
  DELETE FROM millrace.catalog_names;
  WHILE json ~ ${pattern(UNSTORABLE)} LOOP
    json := regexp_replace(json, ${pattern(UNSTORABLE)}, ${FIRST_GROUP} || chr(65533), 'g');
  END LOOP;
  catalog := json;
  INSERT INTO millrace.catalog_sources
  SELECT source, config ->> 'name', nth, (config #>> '{jobs,dedupeSeconds}')::float8, config @> '{"observe": true}',
    ${literal(JSON.stringify(SYSTEM_NAMES))}::jsonb ->> (config ->> 'reader')
  FROM jsonb_path_query(catalog, '$.queues[*].config') AS config,
    jsonb_array_elements_text(config -> 'sources') WITH ORDINALITY AS sources (source, nth)
  ON CONFLICT DO NOTHING;
  INSERT INTO millrace.catalog_names
  SELECT name #>> '{}' FROM jsonb_path_query(catalog, '$.handlers[*].name') AS name WHERE length(name #>> '{}') <= ${MAX_ID_CHARACTERS}
  UNION SELECT '' WHERE catalog @> '{"acceptsAnyName": true}' OR catalog @> '{"handlers": null}';
  RETURN NULL;
END $$;
CREATE TRIGGER index_catalog AFTER INSERT OR UPDATE ON millrace.documents
  FOR EACH ROW WHEN (NEW.space = '"catalog"' AND NEW.key = '"${CURRENT}"') EXECUTE FUNCTION millrace.index_catalog();

CREATE OR REPLACE FUNCTION millrace.fail(state text, field text, message text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  RAISE USING ERRCODE = state, MESSAGE = message, COLUMN = field;
END $$;

CREATE OR REPLACE FUNCTION millrace.refuse(field text, problem text) RETURNS void LANGUAGE sql AS $$
  SELECT millrace.fail('invalid_parameter_value', field, field || ' ' || problem)
$$;

-- These two give null for an option that is not given.
CREATE OR REPLACE FUNCTION millrace.is_short_text(value jsonb) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT jsonb_typeof(value) = 'string' AND length(value #>> '{}') BETWEEN 1 AND ${MAX_ID_CHARACTERS}
$$;

CREATE OR REPLACE FUNCTION millrace.is_between(value jsonb, min numeric, max numeric, is_whole boolean) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT CASE WHEN jsonb_typeof(value) <> 'number' THEN false
    ELSE value::numeric BETWEEN min AND max AND (NOT is_whole OR value::numeric % 1 = 0) END
$$;

-- Postgres writes jsonb with spaces, which must not count against a limit.
CREATE OR REPLACE FUNCTION millrace.json_within(value jsonb, max_bytes int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
  json text := value;
BEGIN
  IF octet_length(json) <= max_bytes THEN RETURN json; END IF;
  RETURN regexp_replace(json, ${pattern(STRING_OR_SPACE)}, ${FIRST_GROUP}, 'g');
END $$;

-- As toStored in text.ts.
CREATE OR REPLACE FUNCTION millrace.to_stored(value text) RETURNS text LANGUAGE sql STABLE AS $$
  SELECT left(substr(to_json(value)::text, 2), -1)
$$;

-- As parseEpochMs in util/time.ts.
CREATE OR REPLACE FUNCTION millrace.parse_epoch_ms(value jsonb) RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
  given text := CASE jsonb_typeof(value) WHEN 'number' THEN trim_scale(value::numeric)::text
    WHEN 'string' THEN regexp_replace(value #>> '{}', ${pattern(/^\s+|\s+$/)}, '', 'g') END;
  parts text[] := regexp_match(given, ${pattern(ISO_TIME)}, 'i');
  day date;
  time_ms numeric;
BEGIN
  IF given ~ ${pattern(EPOCH_MS)} THEN RETURN given::numeric; END IF;
  IF parts IS NULL OR parts[2]::int NOT BETWEEN 1 AND 12 THEN RETURN NULL; END IF;
  day := make_date(parts[1]::int + 400, parts[2]::int, 1) + (parts[3]::int - 1);
  time_ms := coalesce(parts[4]::int * 3600000 + parts[5]::int * 60000, 0) + coalesce(floor(parts[6]::numeric * 1000), 0);
  IF extract(day FROM day) <> parts[3]::int OR time_ms > 86400000 OR parts[5]::int > 59 OR parts[6]::numeric >= 60
    OR parts[8]::int > 23 OR parts[9]::int > 59 THEN RETURN NULL; END IF;
  RETURN (day - make_date(1970, 1, 1) - ${DAYS_IN_400_YEARS}) * 86400000::numeric + time_ms
    - CASE parts[7] WHEN '-' THEN -60000 ELSE 60000 END * (coalesce(parts[8]::int, 0) * 60 + coalesce(parts[9]::int, 0));
END $$;

-- The catalog's entry for a source. Before any manager has run, every well-formed name is a queue, and the entry has none.
CREATE OR REPLACE FUNCTION millrace.check_queue(name text) RETURNS millrace.catalog_sources LANGUAGE plpgsql AS $$
DECLARE
  known millrace.catalog_sources;
  sources text;
BEGIN
  IF (name COLLATE "C" ~ ${pattern(QUEUE_NAME)}) IS NOT TRUE THEN
    PERFORM millrace.fail('invalid_parameter_value', 'queue', ${literal(QUEUE_NAME_RULE)});
  END IF;
  SELECT * INTO known FROM millrace.catalog_sources WHERE source = name;
  IF known.system IS NOT NULL THEN
    PERFORM millrace.fail('invalid_parameter_value', 'queue',
      format('millrace only watches "%s", and cannot add its jobs: do that in %s', known.queue, known.system));
  END IF;
  IF known.source IS NOT NULL THEN RETURN known; END IF;
  SELECT string_agg(source, ', ' ORDER BY nth) INTO sources FROM millrace.catalog_sources WHERE queue = name;
  IF sources IS NOT NULL THEN
    PERFORM millrace.fail('invalid_parameter_value', 'queue', format('"%s" is a group; use one of its sources: %s', name, sources));
  END IF;
  IF EXISTS (SELECT FROM millrace.catalog_sources) THEN
    PERFORM millrace.fail('undefined_object', 'queue', format('there is no queue "%s"', name));
  END IF;
  known.dedupe_seconds := ${defaultDedupeSeconds};
  RETURN known;
END $$;

CREATE OR REPLACE FUNCTION millrace.check_data(data jsonb) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  json text := millrace.json_within(data, ${MAX_DATA_BYTES});
BEGIN
  IF octet_length(json) > ${MAX_DATA_BYTES} THEN
    PERFORM millrace.fail('program_limit_exceeded', 'data', format('data is %s bytes as JSON; the limit is ${MAX_DATA_BYTES}', octet_length(json)));
  END IF;
  IF octet_length(json) <= ${2 * MAX_JSON_DEPTH} THEN RETURN json; END IF;
  ${refuseIf(
    `data @? 'strict $.**{${MAX_JSON_DEPTH}} ? (@.type() == "object" || @.type() == "array")'`,
    "data",
    `nests more than ${MAX_JSON_DEPTH} levels deep`,
  )}
  ${refuseIf(
    `data @? 'strict $.** ? (@.type() == "number" && @.abs() > ${Number.MAX_VALUE})'`,
    "data",
    "holds a number that a handler would get as Infinity; send it as text",
  )}
  RETURN json;
END $$;

CREATE OR REPLACE FUNCTION millrace.check_debounce(debounce jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  unknown text;
BEGIN
  ${refuseIf("jsonb_typeof(debounce) <> 'object'", "debounce", "must be {key, seconds, maxSeconds?}")}
  FOR unknown IN SELECT jsonb_object_keys(debounce - '{key,seconds,maxSeconds}'::text[]) LOOP
    PERFORM millrace.refuse('debounce.' || left(unknown, 100), 'is not an option of debounce');
  END LOOP;
  ${refuseIf("millrace.is_short_text(debounce -> 'key') IS NOT TRUE", "debounce.key", TEXT_RULE)}
  ${refuseIf(
    `millrace.is_between(debounce -> 'seconds', 0, ${MAX_DELAY_SECONDS}, false) IS NOT TRUE`,
    "debounce.seconds",
    `must be a number from 0 to ${MAX_DELAY_SECONDS}`,
  )}
  IF NOT millrace.is_between(debounce -> 'maxSeconds', (debounce -> 'seconds')::numeric, ${MAX_DELAY_SECONDS}, false) THEN
    PERFORM millrace.refuse('debounce.maxSeconds', format('must be a number from %s to ${MAX_DELAY_SECONDS}', debounce -> 'seconds'));
  END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.check_meta(meta jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  keys int;
  entry record;
  bytes int := octet_length(millrace.json_within(meta, ${MAX_META_BYTES}));
BEGIN
  ${refuseIf("jsonb_typeof(meta) <> 'object'", "meta", 'must be an object of text, such as {"tenant": "acme"}')}
  keys := (SELECT count(*) FROM jsonb_object_keys(meta));
  IF keys > ${MAX_META_KEYS} THEN PERFORM millrace.refuse('meta', format('may have ${MAX_META_KEYS} keys at most, not %s', keys)); END IF;
  FOR entry IN SELECT * FROM jsonb_each(meta) LOOP
    ${refuseIf(`length(entry.key) NOT BETWEEN 1 AND ${MAX_ID_CHARACTERS}`, "meta", `must have keys of 1 to ${MAX_ID_CHARACTERS} characters`)}
    IF jsonb_typeof(entry.value) <> 'string' THEN
      PERFORM millrace.refuse('meta', format('must hold only text, and %s does not', to_json(entry.key)));
    END IF;
  END LOOP;
  IF bytes > ${MAX_META_BYTES} THEN PERFORM millrace.refuse('meta', format('may be ${MAX_META_BYTES} bytes at most as JSON, not %s', bytes)); END IF;
END $$;

CREATE OR REPLACE FUNCTION millrace.enqueue(queue text, name text, data jsonb, options jsonb DEFAULT '{}') RETURNS text
LANGUAGE plpgsql ${AS_OWNER} ${PLANNED} AS $$
DECLARE
  known millrace.catalog_sources := millrace.check_queue(queue);
  r millrace.inbox;
  option text;
  run_at numeric;
  id text;
BEGIN
  options := coalesce(options, '{}');
  ${refuseIf("jsonb_typeof(options) <> 'object'", "options", 'must be an object, such as {"delaySeconds": 60}')}
  FOR option IN SELECT jsonb_object_keys(options - '{${OPTION_NAMES.join(",")}}'::text[]) LOOP
    PERFORM millrace.refuse(left(option, 100), 'is not an option of a job');
  END LOOP;
  ${refuseIf("millrace.is_short_text(to_jsonb(name)) IS NOT TRUE", "name", TEXT_RULE)}
  -- The handlers of an observed queue run elsewhere, and are not the ones in the catalog.
  IF NOT known.is_observed AND NOT EXISTS (SELECT FROM millrace.catalog_names AS handler WHERE handler.name IN (enqueue.name, '')) THEN
    PERFORM millrace.refuse('name', format('"%s" is not an exported handler', name));
  END IF;
  r.data := millrace.check_data(coalesce(data, 'null'));

  IF options <> '{}' THEN
    ${CHECK_OPTIONS}
    IF ${given("runAt")} THEN
      run_at := millrace.parse_epoch_ms(options -> 'runAt');
      ${refuseIf("run_at IS NULL", "runAt", "must be a Date, an ISO 8601 time (UTC unless it has an offset) or epoch milliseconds")}
      ${refuseIf(`run_at > millrace.now_ms() + ${MAX_DELAY_SECONDS * 1000}`, "runAt", "may be 10 years ahead at most")}
    END IF;
    IF ${given("debounce")} THEN PERFORM millrace.check_debounce(options -> 'debounce'); END IF;
    ${refuseIf(`options -> 'ifExists' NOT IN ('"keep"', '"replace"')`, "ifExists", 'must be "keep" or "replace"')}
    ${refuseIf(`${given("ifExists")} AND NOT ${given("id")}`, "ifExists", "needs an id, which says which job is meant")}
    ${CHECK_CLASHES}
    FOREACH option IN ARRAY '{key,sequence,debounce}'::text[] LOOP
      IF known.is_observed AND options ? option THEN
        PERFORM millrace.refuse(option, format('needs millrace''s own workers, and %s is only observed', queue));
      END IF;
    END LOOP;
    IF ${given("meta")} THEN PERFORM millrace.check_meta(options -> 'meta'); END IF;

    r.key := millrace.to_stored(options ->> 'key');
    r.sequence := millrace.to_stored(coalesce('d:' || (options #>> '{debounce,key}'), 's:' || (options ->> 'sequence')));
    r.rank := (options -> 'priority')::numeric;
    r.run_at := ceil(run_at);
    r.delay_ms := ceil(coalesce(options -> 'delaySeconds', options #> '{debounce,seconds}')::numeric * 1000);
    r.debounce_max_ms := ceil((options #> '{debounce,maxSeconds}')::numeric * 1000);
    r.debounces := nullif(${given("debounce")}, false);
    r.replaces := nullif(options ->> 'ifExists' = 'replace', false);
    IF ${given("id")} THEN r.dedupe_ms := ceil(known.dedupe_seconds * 1000); END IF;
    r.options := nullif(jsonb_strip_nulls(jsonb_build_object('tries', options -> 'tries', 'timeoutSeconds', options -> 'timeoutSeconds',
      'backoffSeconds', options -> 'backoffSeconds', 'meta', nullif(options -> 'meta', '{}'))), '{}');
  END IF;
  -- As in newIds of new-rows.ts.
  id := coalesce(options ->> 'id', format('%s-%s%s-0', to_hex(millrace.now_ms()), left(gen_random_uuid()::text, 4), right(gen_random_uuid()::text, 12)));
  r.source := queue;
  r.id := millrace.to_stored(id);
  r.name := millrace.to_stored(name);
  PERFORM millrace.append_unknown(ARRAY[r], NULL);
  RETURN id;
END $$;
REVOKE ALL ON FUNCTION millrace.enqueue FROM PUBLIC;
`;
